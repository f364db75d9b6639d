# The FEniCS project's own DOLFINx. `make` and the container install it; by hand, in the checkout:
#   conda env create -f environment.yml && conda activate tgss-fem
name: tgss-fem
channels:
  - conda-forge
dependencies:
  - python=3.12
  - c-compiler=2.0.0
  - fenics-dolfinx=0.11.0
  - petsc=3.25.4=real*
  - petsc4py=3.25.4
  - hdf5=1.14.6
  - hypre=3.1.0
  - mpich=5.0.1
  - mumps-mpi=5.8.2
  - parmetis=4.0.3
  # Left alone, the solver may take BLIS with the reference LAPACK, which slows MUMPS severalfold.
  - libblas=3.11.0=*openblas
  - libopenblas=0.3.34
  # These have the versions in constraints.txt, so that pip leaves them in place.
  - cffi=2.1.1
  - fenics-basix=0.11.0
  - fenics-ffcx=0.11.0
  - fenics-ufl=2026.1.0
  - h5py=3.16.0
  - mpi4py=4.1.2
  - numpy=2.5.4
  - packaging=26.3
  - pycparser=3.11
  - scipy=1.18.1
  - setuptools=84.0.0
  - pip=26.2.1
  # pip adds the rest: conda-forge's imagecodecs and DOLFINx need different versions of c-blosc2.
  - pip:
      - --constraint constraints.txt
      - .
