site_name: exptests
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Tasks:
      - constant-rate.md
      - many-samples.md
      - events.md
      - arrivals.md
      - distribution.md
      - further.md
      - pipelines.md
      - bounds.md
      - field-data.md
      - comparing-groups.md
      - accelerated.md
      - model-check.md
      - predictions.md
      - competing-causes.md
      - power.md
  - Reference:
      - data.md
      - rounding.md
      - results.md
      - plots.md
      - models.md
      - model-data.md
      - choosing.md
      - catalogue.md
      - migrating.md
      - upgrading.md
      - performance.md
      - api.md
  - Background:
      - methods.md
      - papers.md
      - validation.md
      - architecture.md
      - contributing.md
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
