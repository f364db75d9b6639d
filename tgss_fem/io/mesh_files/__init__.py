"""Mesh files as plain arrays. Everything here is serial and independent of DOLFINx."""

from .contents import MeshData, is_bookkeeping, is_scalar
from .reading import MESH_SUFFIXES, read_mesh, read_point_data

__all__ = [
    "MESH_SUFFIXES",
    "MeshData",
    "is_bookkeeping",
    "is_scalar",
    "read_mesh",
    "read_point_data",
]
