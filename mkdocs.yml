site_name: constrained-pca
theme: readthedocs
hooks:
  - .ci/show_outputs.py
extra_css:
  - outputs.css
nav:
  - Where to start: index.md
  - Choosing a method: methods.md
  - The formula language: formula.md
  - Reading the results: tables.md
  - Planned contrasts: contrasts.md
  - Finer decompositions: decompositions.md
  - Pairs and ratings: preference.md
  - Inference: inference.md
  - Repeated measures and blocks: repeated-measures.md
  - Mixed models: mixed-models.md
  - Effects, means and follow-ups: effects.md
  - Growth curves: gmanova.md
  - Counts and categories: counts.md
  - Distances: distances.md
  - Space and time: spatial.md
  - Blocks of variables: two-blocks.md
  - Many predictors: ridge.md
  - Task fMRI: imaging.md
  - Gaps, outliers and ordinal scales: imperfect-data.md
  - scikit-learn: scikit-learn.md
  - Other libraries' output: other-libraries.md
  - Plots: plots.md
  - Files and the command: files.md
  - Large data: large-data.md
  - Mathematics and conventions: conventions.md
  - The papers: papers.md
  - Coming from R: from-r.md
  - Benchmarks and calibration: benchmarks.md
  - API reference: api.md
  - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            heading_level: 3
