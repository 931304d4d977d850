site_name: eqsolve
strict: true
use_directory_urls: false
hooks: [tools/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, content.code.copy]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, ignore_init_summary: true}
nav:
  - Start: [index.md, choosing.md]
  - Matching: [matching.md, wages.md, households.md, gravity.md]
  - Demand: [demand.md, instruments.md, maps.md, choices.md, firms.md, welfare.md]
  - Fitting: [own-model.md, systems.md, estimation.md, optax.md, saving.md]
  - Computing: [solvers.md, scale.md, benchmarks.md]
  - Notebooks:
      - notebooks/1-general-framework.md
      - notebooks/2-tu-against-etu.md
      - notebooks/3-nevo.md
      - notebooks/4-your-own-narum.md
      - notebooks/5-many-markets.md
      - notebooks/6-a-merger.md
      - notebooks/7-travel-modes.md
      - notebooks/8-cpu-and-gpu.md
      - notebooks/9-who-pays-for-a-merger.md
  - Reference: [api.md, warnings.md, migrating.md, theory.md, methods.md, architecture.md]
