site_name: fesjax
site_description: Feedback equilibrium seeking in JAX
site_dir: out/site
use_directory_urls: false

nav:
  - Home: index.md
  - Tutorial:
      - installation.md
      - From equations to gains: tutorial.md
      - game.md
  - Guides:
      - Describe a plant:
          - extending.md
          - models.md
          - plants.md
          - grids.md
          - own-parts.md
      - Design a controller:
          - Choosing: choosing.md
          - limits.md
          - learning.md
          - integers.md
          - Tuning: tuning.md
      - Study a loop:
          - sweeps.md
          - questions.md
          - edits.md
          - certificates.md
          - regions.md
          - publishing.md
      - Control a real plant: live.md
  - Reference:
      - glossary.md
      - statuses.md
      - defaults.md
      - sharp-bits.md
      - files.md
      - command-line.md
      - scenarios.md
      - benchmarks.md
      - API:
          - api/plants.md
          - api/problems.md
          - api/controllers.md
          - api/simulation.md
          - api/analysis.md
          - api/sweeps.md
          - api/qp.md
          - api/signals.md
          - api/metrics.md
          - api/integrators.md
          - api/io.md
          - api/live.md
          - api/grids.md
          - api/buildings.md
          - api/plot.md
          - api/scenarios.md
          - api/theory.md
          - api/protocols.md
  - Internals:
      - method.md
      - Derivations: proofs.md
      - kernel.md
      - architecture.md

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false # one entry may describe several
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
