context:
  version: "0.3.0"
  python_min: "3.11"

recipe:
  name: gtfhsr-split
  version: ${{ version }}

build:
  number: 0

outputs:
  - package:
      name: gtfhsr-base
    source:
      path: ..
    build:
      noarch: python
      script: python -m pip install . --no-deps --no-build-isolation
      python:
        entry_points:
          - gtfhsr = gtfhsr.cli:program
    requirements:
      host:
        - python >=${{ python_min }}
        - pip
        - hatchling >=1.27
      run:
        - python >=${{ python_min }}
        - numpy >=1.26
        - scipy >=1.12
        - numba >=0.61
        - threadpoolctl >=3.5
    tests:
      - python:
          imports:
            - gtfhsr
          pip_check: true
      - files:
          recipe:
            - check_base.py
        script:
          - gtfhsr info
          - python check_base.py ${{ version }}
    about:
      license_file: LICENSE

  - package:
      name: gtfhsr
    build:
      noarch: generic
    requirements:
      run:
        - ${{ pin_subpackage("gtfhsr-base", exact=True) }}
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
    tests:
      - script:
          - python -c "import rasterio; assert 'jp2' in rasterio.drivers.raster_driver_extensions()"

about:
  summary: Fast fusion of hyperspectral and multispectral images under any blur
  license: BSD-3-Clause
