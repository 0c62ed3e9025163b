site_name: jaxja
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: { use_pygments: true, noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }
exclude_docs: "*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/examples.py:Examples]
            heading_level: 2
            show_root_heading: true
            show_source: false
            members_order: __all__
nav:
  - index.md
  - Tutorials:
      - tutorials/layout.md
      - tutorials/molecules.md
      - tutorials/scans.md
      - tutorials/jax.md
  - Manual:
      - api.md
      - learning.md
      - gromov.md
      - cli.md
      - graphs.md
      - shapes.md
      - landmarks.md
      - reference.md
      - glossary.md
  - Background:
      - method.md
      - results.md
      - architecture.md
