"""Whether a run regularises by a prior or by stopping."""

from collections.abc import Sequence

from tgss_fem.diagnostics.wording import joined
from tgss_fem.errors import InputError
from tgss_fem.iteration.settings import Settings
from tgss_fem.unknowns.shapes import FieldBlock

# These belong to the steps on stripes of residuals, so whoever sets one means those steps.
_OF_STRIPES = ("eta", "tau", "directions", "momentum")


def regularisation(
    settings: Settings, delta: float | None, fields: Sequence[FieldBlock], by_default: bool
) -> tuple[bool, list[str]]:
    """Whether the fields have no prior, and notes on what that choice overrules.

    Args:
        delta: The noise's norm, if it is given or known to be 0.
        by_default: Take it that way where nothing decides.
    """
    stated = [f"{field.key}.{key}" for field in fields for key in field.prior_keys]

    def overruling(cause: str, remedy: str) -> tuple[bool, list[str]]:
        unused = stated and f"{joined(stated)} {'was' if len(stated) == 1 else 'were'} not used"
        note = (
            f"{unused}, since {cause} regularises by stopping. For a prior and intervals, {remedy}."
        )
        return True, [note] * bool(stated)

    if settings.method != "adaptive":
        return overruling(settings.method, "leave the method out")
    if settings.own:
        return overruling(f"a run with your own {settings.own[0]}", "leave that out")
    # An `sd` alone does not ask for a prior.
    with_prior = [key for key in stated if not key.endswith(".sd")]
    without = [field.key for field in fields if field.prior == "none"]
    if with_prior and without:
        raise InputError(
            f'{without[0]}.prior is "none", but {with_prior[0].rpartition(".")[0]} has a prior; a '
            "run regularises all its fields by stopping or none of them, so change one of the two"
        )
    if with_prior and delta:
        raise InputError(
            f'{with_prior[0]} needs sigma, not noise_norm; give that, or prior = "none"'
        )
    if without:
        return overruling('prior = "none"', "leave that out")
    if with_prior or not fields:
        return False, []
    if by_default or delta is not None:
        return overruling("a run with noise_norm or exact data", "give a sigma above 0")
    given = [key for key in _OF_STRIPES if getattr(settings, key) is not None]
    return bool(given), [
        f"The setting {key} belongs to the steps that regularise by stopping, so this run has no "
        'prior and its fields have no intervals. Leave it out to have them, or say prior = "none".'
        for key in given[:1]
    ]
