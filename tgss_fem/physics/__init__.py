"""The state equation of any UFL residual, and all that UFL derives from it."""
