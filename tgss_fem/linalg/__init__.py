"""Sparse matrices, their solvers and coarser grids, on PETSc. Nothing here imports DOLFINx."""
