site_name: exptests
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - choosing.md
  - real-data.md
  - field-data.md
  - model-check.md
  - models.md
  - model-data.md
  - pipelines.md
  - power.md
  - catalogue.md
  - migrating.md
  - upgrading.md
  - validation.md
  - performance.md
  - architecture.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
