# From the checkout: conda env create -f environment.yml && conda activate tgss-fem
name: tgss-fem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpi4py
  - mpich
  - c-compiler
  # Compiled packages come from conda, so that they share its HDF5 and BLAS; pip adds the rest.
  - h5py>=3.10
  - imagecodecs>=2024.6.1
  - jinja2>=3.1
  - matplotlib-base>=3.8
  - meshio>=5.3.5
  - numpy>=2
  - pyvista>=0.45
  - scipy>=1.15
  - pip
  - pip:
      - .
