"""The finite element model and the operator that maps c to the data."""
