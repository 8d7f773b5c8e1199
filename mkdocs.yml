site_name: jaxrls
site_description: Differentiable least squares, recursive least squares and Kalman filtering in JAX

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.sections

nav:
  - Getting started: index.md
  - Guide:
      - The mathematics: mathematics.md
      - Choosing: choosing.md
      - Ready-made models: models.md
      - Forecasting and panels: forecasting.md
      - Tracking: tracking.md
      - Learning: learning.md
      - Running live: live.md
      - Batches, devices and clusters: scaling.md
      - On a GPU: gpu.md
      - Saving: saving.md
      - Migrating: migrating.md
      - Examples: examples.md
  - Look-up:
      - API reference: reference.md
      - Performance: performance.md
      - Numerics: numerics.md
      - Architecture: architecture.md

validation:
  links:
    anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
