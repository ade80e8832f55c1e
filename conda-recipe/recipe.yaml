context:
  version: "0.3.0"
  python_min: "3.11"

package:
  name: gtfhsr
  version: ${{ version }}

source:
  path: ..

build:
  number: 0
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
    - numba >=0.60
    - threadpoolctl >=3.5

tests:
  - python:
      imports:
        - gtfhsr
      pip_check: true
  - files:
      recipe:
        - check_fusion.py
    script:
      - gtfhsr info
      - python check_fusion.py ${{ version }}

about:
  summary: Fast fusion of hyperspectral and multispectral images under any blur
  license: BSD-3-Clause
  license_file: LICENSE
