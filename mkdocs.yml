site_name: gtfhsr
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
nav:
  - A first fusion: index.md
  - Installing: install.md
  - From two downloads to QGIS: walk.md
  - The report: report.md
  - Your own files: files.md
  - Products as downloaded: products.md
  - File formats: formats.md
  - Outputs: outputs.md
  - Large scenes and clusters: large.md
  - Choosing a method: methods.md
  - The mathematics: mathematics.md
  - Comparing methods: experiments.md
  - Published methods: rivals.md
  - Performance: performance.md
  - Limits and messages: messages.md
  - Operators: ops.md
  - API: api.md
  - Architecture: architecture.md
  - Changes: changelog.md
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
hooks: [docs/.hooks/method_table.py]
