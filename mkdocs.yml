site_name: torchpatch
site_description: Restore images from their own patches, with an uncertainty for each pixel
strict: true
use_directory_urls: false  # So that the site also opens from a folder.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would load from the network.

nav:
  - Gallery: index.md
  - First results: start.md
  - Tasks:
      - tasks/denoising.md
      - photographs.md
      - raw.md
      - video.md
      - tasks/inpainting.md
      - tasks/deblurring.md
      - tasks/zoom-and-demosaicking.md
      - tasks/captures.md
      - tasks/mri.md
      - tasks/tomography.md
      - tasks/hdr.md
  - Using it:
      - files.md
      - series.md
      - video-files.md
      - outputs.md
      - large-data.md
      - gpu.md
      - napari.md
      - kernels.md
      - measuring.md
      - training.md
      - pipelines.md
      - configuration.md
      - experiments.md
      - migrating.md
      - limits.md
  - How it works:
      - methods.md
      - model.md
      - noise.md
      - checks.md
      - validity.md
      - aggregation.md
      - benchmarks.md
      - papers.md
  - Reference:
      - api.md
      - extending.md
      - recipes.md
      - architecture.md

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_named_value: false, returns_multiple_items: false}
            # These serve the engine.
            filters: ["!^_", "^__call__$", "^__matmul__$", "!^(extra_repr|octaves|independent|doubt|photons|expected)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
