site_name: constrained-pca
theme:
  name: material
  font: false
  features:
    - navigation.sections
    - navigation.footer
    - content.code.copy
hooks:
  - .ci/show_notebooks.py
  - .ci/show_outputs.py
extra_css:
  - outputs.css
markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
nav:
  - Start:
      - Where to start: index.md
      - Tutorial: tutorial.md
      - Choosing a method: methods.md
      - Coming from statsmodels: from-statsmodels.md
      - Coming from R: from-r.md
      - Gallery: gallery.md
      - Glossary: glossary.md
  - Fitting and reading:
      - The formula language: formula.md
      - Reading the results: tables.md
      - Planned contrasts: contrasts.md
      - Effects, means and follow-ups: effects.md
      - Inference: inference.md
      - Plots: plots.md
      - Finer decompositions: decompositions.md
  - Repeated measures:
      - Subjects with several rows: subjects.md
      - Repeated measures and blocks: repeated-measures.md
      - Mixed models: mixed-models.md
      - Growth curves: gmanova.md
  - Kinds of data:
      - Counts and categories: counts.md
      - Distances: distances.md
      - Space and time: spatial.md
      - Blocks of variables: two-blocks.md
      - Many predictors: ridge.md
      - Pairs and ratings: preference.md
      - Task fMRI: imaging.md
      - Gaps, outliers and ordinal scales: imperfect-data.md
  - Files and other libraries:
      - Files and the command: files.md
      - Large data: large-data.md
      - scikit-learn: scikit-learn.md
      - Other libraries' output: other-libraries.md
  - Notebooks:
      - notebooks/1-groups-and-trends.md
      - notebooks/2-redundancy-analysis.md
      - notebooks/3-pairs-and-ratings.md
      - notebooks/4-counts-and-categories.md
      - notebooks/5-two-blocks.md
      - notebooks/6-larger-than-memory.md
      - notebooks/7-from-trials-to-a-paper.md
      - notebooks/8-asca-and-response-curves.md
      - notebooks/9-task-fmri.md
      - notebooks/10-a-trial-with-dropout.md
  - Reference:
      - API reference: api.md
      - Mathematics and conventions: conventions.md
      - The papers: papers.md
      - Benchmarks and calibration: benchmarks.md
      - Architecture: architecture.md
plugins:
  - search
  - offline  # so that links and the search work from disk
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
