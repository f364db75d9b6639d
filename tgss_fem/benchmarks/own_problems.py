"""Any methods side by side on a user's problem."""

from collections.abc import Iterable, Mapping

from tgss_fem.benchmarks.comparison import Comparison
from tgss_fem.errors import InputError
from tgss_fem.inverse.inversion import invert
from tgss_fem.iteration.settings import METHODS, Settings
from tgss_fem.physics.problems import AnyProblem
from tgss_fem.quoting import quoted

type Methods = Iterable[str | Settings] | Mapping[str, str | Settings]


def compare(problem: AnyProblem, methods: Methods = METHODS) -> Comparison:
    """Run each method on the problem, for the paper's table and curves. Collective.

    Args:
        methods: Names and `Settings`, which may hold parts of your own; or a dict of them by the
            labels that they are to have.
    """
    runs = _labelled(methods)
    return Comparison({label: invert(problem, settings) for label, settings in runs.items()})


def _labelled(methods: Methods) -> dict[str, Settings]:
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        raise InputError(f'methods is {methods!r}; give a list, such as ["tgss", "landweber"]')
    pairs = methods.items() if isinstance(methods, Mapping) else ((None, each) for each in methods)
    found: dict[str, Settings] = {}
    for given, each in pairs:
        if not isinstance(each, str | Settings):
            raise InputError(
                f"methods holds {type(each).__name__}; give a method's name, or Settings, as in "
                'Settings(method="sesop", momentum=YourRule)'
            )
        settings = Settings(method=each) if isinstance(each, str) else each
        if (label := _label(settings) if given is None else str(given)) in found:
            raise InputError(f"methods holds {quoted(label)} twice; give a dict, with two labels")
        found[label] = settings
    if not found:
        raise InputError("methods is empty; give at least one")
    return found


def _label(settings: Settings) -> str:
    given = settings.named() | {"method": None, "max_iterations": None}
    return " ".join([settings.method, *(f"{k}={v}" for k, v in given.items() if v is not None)])
