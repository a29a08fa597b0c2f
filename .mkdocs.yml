site_name: msfem
docs_dir: docs
site_dir: site
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - A first run: index.md
  - Stating a problem: problems.md
  - Coefficients that depend on u: nonlinear.md
  - Steady states, fluxes and effective coefficients: questions.md
  - Flow and transport: flow.md
  - Choosing the accuracy, the space and the steps: choosing.md
  - Many runs and long runs: running.md
  - Fitting and uncertainty: fitting.md
  - Files and ParaView: files.md
  - The command line: commands.md
  - Extending: extending.md
  - The method: method.md
  - Accuracy: accuracy.md
  - Speed: speed.md
  - Other methods: comparison.md
  - Architecture: architecture.md
  - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
