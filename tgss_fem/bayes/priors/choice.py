"""The smooth prior of a field: the user's own, or else one of the Matérn family."""

from tgss_fem.bayes.priors.base import Prior, Shape, Support
from tgss_fem.bayes.priors.matern import MaternFamily
from tgss_fem.bayes.priors.scaled import Scaled


def prior_on(support: Support, shape: Shape | None = None) -> Prior:
    """That of this shape, or the one to start with."""
    field = support.field
    prior = field.given or MaternFamily(support)(shape)
    if field.sd_factors is None:
        return prior
    return Scaled(prior, field.laplacian.grid.comm, field.sd_factors)
