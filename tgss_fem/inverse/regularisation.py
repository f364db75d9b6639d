"""Whether a run regularises by a prior or by stopping."""

from collections.abc import Mapping

from tgss_fem.errors import InputError
from tgss_fem.iteration.settings import Settings

# These belong to the steps on stripes of residuals, so whoever sets one means those steps.
_OF_STRIPES = ("eta", "tau", "directions", "momentum")


def regularisation(
    settings: Settings, delta: float | None, asked: Mapping[str, str | None], by_default: bool
) -> tuple[bool, list[str]]:
    """Whether the fields have no prior, and notes on what that choice overrules.

    Args:
        delta: The noise's norm, if it is given or known to be 0.
        asked: The `prior` of each field, by the key that names the field in messages.
        by_default: Take it that way where nothing decides.
    """
    with_prior = [key for key, prior in asked.items() if prior not in (None, "none")]
    without = [key for key, prior in asked.items() if prior == "none"]
    if settings.method != "adaptive":
        return True, [
            f"{key}.prior was not used, since {settings.method} regularises by stopping. For a "
            "prior and intervals, leave the method out."
            for key in with_prior[:1]
        ]
    if with_prior and without:
        raise InputError(
            f'{without[0]}.prior is "none", but {with_prior[0]} has a prior; a run regularises '
            "all its fields by stopping or none of them, so change one of the two"
        )
    if with_prior and delta:
        raise InputError(
            f'{with_prior[0]}.prior needs sigma, not noise_norm; give that, or prior = "none"'
        )
    if with_prior or without or not asked:
        return bool(without), []
    if by_default or delta is not None:
        return True, []
    given = [key for key in _OF_STRIPES if getattr(settings, key) is not None]
    return bool(given), [
        f"The setting {key} belongs to the steps that regularise by stopping, so this run has no "
        'prior and its fields have no intervals. Leave it out to have them, or say prior = "none".'
        for key in given[:1]
    ]
