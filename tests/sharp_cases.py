"""Truths that jump, and the sharp step for the operator of `posterior_cases`."""

import numpy as np
from posterior_cases import run
from tgss_fem.posterior.noise import Sigma
from tgss_fem.posterior.sharp import SharpStep

from tgss_fem.bayes.forward import Field, Scalars


def inclusion(points):
    return np.log(20 + 60 * (np.linalg.norm(points - 0.43, axis=1) < 0.22))


def layers(points):
    return np.log([20.0, 70.0, 35.0])[
        np.digitize(points @ [1, 0.2][: points.shape[1]], [0.33, 0.71])
    ]


def field_of(box):
    return Field("c", slice(0, len(box.own)), box.system, box.own, 1.0)


def sharp_step(box, sigma=Sigma.STATED):
    some = np.ones(int(box.has_power))
    scalars = Scalars(len(box.own) + np.arange(box.extra), some, 0.3 * some, some)
    sigmas = [sigma] * len(box.sources)
    return SharpStep(box.comm, [field_of(box)], scalars, box.start(), sigmas, ["c"])


def in_second_stage(box, equation, **options):
    """A step that has found the smooth estimate, and that estimate."""
    step = sharp_step(box, **options)
    x = run(equation, step, box.start()).z.array_r.copy()
    assert step.next_stage()
    return step, x
