"""The Gaussian posterior of a linearised problem, and two ways to compute it."""
