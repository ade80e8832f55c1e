# In a clone: conda env create -f environment.yml
name: gtfhsr
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python >=3.11
  - numpy >=1.26
  - scipy >=1.12
  - numba >=0.61
  - threadpoolctl >=3.5
  # io
  - rasterio >=1.4
  - libgdal-jp2openjpeg >=3.10.2  # for Sentinel-2; some earlier builds install beside a GDAL that they do not fit
  - sqlite >=3.46  # for GDAL; a solver may take an old one, which overwrites libsqlite
  - h5py >=3.11
  - h5netcdf >=1.3
  - xarray >=2025.3.1
  - zarr >=3.0.8
  - pyproj >=3.6
  - pyogrio >=0.10
  - shapely >=2
  # plot
  - matplotlib-base >=3.8
  # cluster
  - dask-core >=2025.1
  - distributed >=2025.1
  - cryptography >=42
  - pip
  - pip:
      # pip brings the demo's TensorLy, since conda-forge's lags behind.
      - .[demo]
