"""Gaussian priors of one field."""
