site_name: ensf_lr
site_description: Ensemble data assimilation in PyTorch
use_directory_urls: false  # so that site/ opens without a server
exclude_docs: hooks.py
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.magiclink
  - toc: {permalink: true, toc_depth: 3}
hooks: [docs/hooks.py]
plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], execute: true, allow_errors: false, include_source: true, cache: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - Start:
      - Home: index.md
      - Tutorial: tutorial.ipynb
      - choosing.md
  - Your files:
      - fields.md
      - grids.md
      - observations.md
      - data.md
      - dart.md
  - Your modules:
      - extending.md
      - learned.md
  - Running:
      - configuration.md
      - sweeps.md
      - parallel.md
      - output.md
  - Evidence:
      - method.md
      - results.md
      - laser.md
      - performance.md
  - Reference:
      - api.md
      - contributing.md
