"""A Markov chain on the posterior of the nonlinear model."""
