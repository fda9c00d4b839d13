site_name: cnptools
site_description: Fit binned counts from ROOT files with labelled models and any chi-square
site_dir: build/manual
strict: true
# So that the built pages can be opened without a server.
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 88
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Getting started: index.md
  - Tutorials: tutorials.md
  - From RooFit, pyhf, iminuit or Combine: switching.md
  - Data:
      - data-model.md
      - files.md
      - events.md
      - hepdata.md
      - text.md
  - Models:
      - models.md
      - systematics.md
      - statistics.md
      - choosing.md
      - covariances.md
  - Inference:
      - results.md
      - intervals.md
      - tests.md
      - toys.md
      - plots.md
  - Reference:
      - command-line.md
      - api.md
      - performance.md
      - limits.md
      - architecture.md
      - contributing.md
