"""The inversion: the operator from unknowns to data, the start, the run and its result."""
