# From this folder: conda env create -f environment.yml (or micromamba create -f environment.yml)
name: sofism
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - click>=8.1
  - h5netcdf>=1.3
  - h5py>=3.11
  - imagecodecs>=2024.9.22
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jupyterlab>=4.2.7
  - jupytext>=1.16
  - lazy-loader>=0.4
  - lmfit>=1.3
  - loky>=3.5
  - matplotlib-base>=3.9
  - nbconvert>=7.16.6
  - numba>=0.61
  - numpy>=2.0
  - pandas>=2.2.2
  - papermill>=2.6
  - psutil>=6.0
  - ptufile>=2025.5.10
  - pydantic>=2.8
  - pyyaml>=6.0
  - scikit-image>=0.24
  - scipy>=1.15.3
  - threadpoolctl>=3.5
  - tifffile>=2024.8.30
  - tqdm>=4.66
  - xarray>=2025.8
  - pip
  - pip:
      - --editable .
