site_name: mcts_jax
site_description: Monte-Carlo tree search that compiles whole into one JAX program
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_reference.py]
            preload_modules: [envs]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false}
exclude_docs: "*.py\n__pycache__"
nav:
  - index.md
  - tutorial.md
  - Tasks:
      - your-problem.md
      - training.md
      - thesis.md
      - training-loop.md
      - mctx.md
      - accelerators.md
  - Guides:
      - evaluating.md
      - board-files.md
      - algorithms.md
      - solvers.md
      - api.md
      - games.md
      - models.md
  - Reference:
      - reference/solving.md
      - reference/search.md
      - reference/choices.md
      - reference/games.md
      - reference/networks.md
      - reference/training.md
      - reference/plotting.md
  - Measurements:
      - results.md
      - benchmarks.md
  - glossary.md
  - architecture.md
  - bibliography.md
