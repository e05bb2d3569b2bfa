site_name: gridfas
site_description: Exact, reproducible lattice and graph simulations on Dask clusters with slow links
use_directory_urls: false  # so that the built site also opens from a folder
exclude_docs: tools/
hooks: [docs/tools/hooks.py]  # adds the pages at the top of the checkout, and takes the navigation from the README

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, toc.follow]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # Pydantic's classes have no written signature to take names and types from.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            extensions: [docs/tools/examples.py]
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
