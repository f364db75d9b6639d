"""The iteration, on PETSc vectors. Nothing here imports DOLFINx."""
