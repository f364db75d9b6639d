"""Formats that are not read: what each is, and how to get one that is."""

import re
from pathlib import Path

BY_GMSH = "Convert it with Gmsh: gmsh OLD{suffix} -save -format msh41 -o NEW.msh"
_BY_MESHIO = "Convert it with meshio: meshio convert OLD{suffix} NEW.vtu"
_BY_PARAVIEW = "Open it in ParaView, apply Merge Blocks, and save it as .vtu."
_FROM_COMSOL = "In COMSOL, export the mesh as a NASTRAN file (.nas), which is read with its tags."
FROM_FLUENT = "In Fluent, export the mesh as a NASTRAN file (.bdf)."
_TO_MESH = "It holds no cells; mesh it first, for example with Gmsh."

_FORMATS = {
    ".mphtxt .mphbin": ("a COMSOL mesh", _FROM_COMSOL),
    ".mph": ("a COMSOL model", _FROM_COMSOL),
    ".unv": ("an I-deas universal file", f"{BY_GMSH}; or export it from Salome as .med."),
    ".cgns": ("a CGNS file", BY_GMSH),
    ".neu": ("a Gambit neutral file", "Open it in ParaView and save it as .vtu."),
    ".msh1 .msh2 .msh22 .msh4 .msh41": ("a Gmsh mesh", "Rename it to end in .msh."),
    ".xml": ("perhaps a legacy DOLFIN mesh", _BY_MESHIO),
    ".vol": ("a Netgen mesh", _BY_MESHIO),
    ".su2": ("an SU2 mesh", _BY_MESHIO),
    ".ugrid": ("an AFLR mesh", _BY_MESHIO),
    ".avs": ("an AVS-UCD mesh", _BY_MESHIO),
    ".mdpa": ("a Kratos mesh", _BY_MESHIO),
    ".f3grid": ("a FLAC3D grid", _BY_MESHIO),
    ".obj .off .ply": ("a surface mesh", _BY_MESHIO),
    ".vtm .vtmb .vtpc .vtpd": ("a VTK collection of blocks", _BY_PARAVIEW),
    ".case .encas": ("an EnSight case", _BY_PARAVIEW),
    ".foam": ("an OpenFOAM case", _BY_PARAVIEW),
    ".plt .tec": ("a Tecplot file", _BY_PARAVIEW),
    ".bp": ("ADIOS2 output", "Write the mesh with dolfinx.io.XDMFFile instead."),
    ".cas": ("a Fluent case", FROM_FLUENT),
    ".cdb": ("an Ansys archive", "Export the mesh as an Abaqus (.inp) or NASTRAN (.bdf) file."),
    ".odb .cae": ("an Abaqus database", "Name the job's input file (.inp)."),
    ".frd": ("a CalculiX result", "Name the job's input file (.inp)."),
    ".op2": ("a Nastran result", "Name the job's input file (.bdf)."),
    ".dat": ("perhaps Nastran bulk data", "If so, rename it to end in .bdf."),
    ".hdf": ("perhaps a Salome study", "In Salome, export the mesh as .med."),
    ".h5 .hdf5": ("an HDF5 file", "Name the .xdmf file that belongs to it."),
    ".face .edge": ("part of a TetGen or Triangle mesh", "Name the .node file beside it."),
    ".poly .smesh": ("input for TetGen or Triangle", "Mesh it first, and name the .node file."),
    ".geo .step .stp .iges .igs .brep .dxf .x_t .sat": ("a geometry", _TO_MESH),
    ".gz .bz2 .xz .zip .7z .tgz": ("compressed", "Unpack it, and name the mesh that it holds."),
}
_BY_SUFFIX = {suffix: entry for suffixes, entry in _FORMATS.items() for suffix in suffixes.split()}


def advice_for(path: Path) -> str | None:
    """What a file is and what to do with it, if its name tells."""
    if re.search(r"\.(e|exo|g|gen)\.\d+\.\d+$", path.name.lower()):
        return "this is one part of an Exodus mesh. Join the parts with SEACAS's epu."
    if entry := _BY_SUFFIX.get(path.suffix.lower()):
        return f"this is {entry[0]}, which is not read. {entry[1].format(suffix=path.suffix)}"
    return None
