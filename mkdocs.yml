site_name: tgss-fem
site_description: Recover PDE coefficients from measurements, with error bars
site_dir: build/site
strict: true
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false # the site loads nothing from elsewhere

extra_css: [style.css]

nav:
  - index.md
  - Learn:
      - tutorial.md
      - pumping.md
      - heating.md
      - diagnosis.md
  - Input:
      - problem-file.md
      - physics.md
      - Forecasts and new sensors: forecasts.md
      - priors.md
      - meshes.md
      - measurements.md
      - series.md
  - Output:
      - results.md
      - report.md
      - paraview.md
  - Python:
      - python-api.md
      - own-pde.md
      - own-method.md
      - reference.md
  - Mathematics:
      - equations.md
      - time.md
      - methods.md
      - posterior.md
      - sharp.md
      - tgss.md
      - adaptive.md
      - glossary.md
  - Evidence:
      - tank.md
      - paper.md
      - performance.md
  - Running:
      - installing.md
      - clusters.md
  - Developing:
      - architecture.md
      - checkpoints.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [scripts/typeset.py]

markdown_extensions:
  - tables
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_options: { warnings: false }
