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
  - Get started:
      - installing.md
      - tutorial.md
      - What is new: changes.md
  - Worked examples:
      - thermal-image.md
      - aquifer.md
      - pumping.md
      - heating.md
      - tomography.md
      - own-pde.md
      - tank.md
      - paper.md
  - Reference:
      - problem-file.md
      - physics.md
      - meshes.md
      - measurements.md
      - series.md
      - priors.md
      - Forecasts and new sensors: forecasts.md
      - results.md
      - report.md
      - diagnosis.md
      - paraview.md
      - python-api.md
      - forms.md
      - own-method.md
      - reference.md
      - clusters.md
      - performance.md
  - The methods explained:
      - equations.md
      - time.md
      - methods.md
      - posterior.md
      - sharp.md
      - tgss.md
      - adaptive.md
      - glossary.md
  - For developers:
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
