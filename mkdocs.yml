site_name: mfbo
docs_dir: build/docs  # written by tools/stage_docs.py
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight: {line_spans: line}]
not_in_nav: mfbo/  # the modules that pages link to
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: {warnings: false}  # a line may describe several arguments
nav:
  - Start: README.md
  - Guides:
      - docs/campaigns.md
      - docs/command-line.md
      - docs/solver.md
      - docs/running.md
      - docs/surrogate.md
      - docs/histories.md
      - docs/botorch.md
      - docs/tables.md
      - docs/choosing.md
      - docs/troubleshooting.md
      - docs/terms.md
  - Tutorials:
      - tutorials/README.md
      - tutorials/1_first_optimisation.md
      - tutorials/2_cokriging.md
      - tutorials/3_coupled_codes.md
      - tutorials/4_unfinished_runs.md
      - tutorials/5_botorch_loop.md
      - tutorials/6_openfoam_campaign.md
      - tutorials/7_two_objectives.md
      - tutorials/calculix/README.md
      - tutorials/xfoil/README.md
      - tutorials/openfoam/README.md
  - Reference:
      - docs/api.md
      - reference/mfbo.md
      - reference/mfbo.models.md
      - reference/mfbo.acquisition.md
      - reference/mfbo.kernels.md
      - reference/mfbo.designs.md
      - reference/mfbo.problems.md
      - reference/mfbo.plots.md
      - reference/mfbo.tables.md
      - reference/mfbo.ax.md
      - docs/campaign-file.md
  - Background:
      - docs/methods.md
      - docs/benchmarks.md
      - docs/architecture.md
      - CHANGELOG.md
