site_name: fesjax
site_description: Feedback equilibrium seeking in JAX
site_dir: out/site
use_directory_urls: false

nav:
  - Home: index.md
  - Start:
      - installation.md
      - Tutorial: tutorial.md
      - game.md
      - method.md
      - defaults.md
      - edits.md
      - sharp-bits.md
  - Guides:
      - Choosing: choosing.md
      - extending.md
      - plants.md
      - Limits: limits.md
      - grids.md
      - learning.md
      - sweeps.md
      - kernel.md
      - Tuning: tuning.md
      - Live runs: live.md
      - publishing.md
      - certificates.md
      - Derivations: proofs.md
      - files.md
      - command-line.md
      - scenarios.md
      - own-parts.md
  - Reference:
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
  - Project:
      - benchmarks.md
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
