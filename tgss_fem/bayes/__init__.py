"""Bayesian inversion: priors, a likelihood, the fit and its posterior. Nothing here needs DOLFINx.

Start with `fit`, which states the objective and minimises it.
"""
