site_name: coplan
site_description: Plan power, gas and heat networks together
theme:
  name: readthedocs
extra_css: [tables.css]
hooks: [docs/run_tutorials.py]
exclude_docs: |
  *.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options: {show_root_heading: true, show_source: false, heading_level: 3, docstring_style: null}
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/first-plan.md
      - tutorials/your-own-case.md
      - tutorials/hours-and-storage.md
      - tutorials/importing.md
      - tutorials/uncertainty.md
      - tutorials/your-own-constraint.md
  - How-to guides:
      - using.md
      - from-pypsa.md
      - tables.md
      - importing.md
      - time.md
      - storage.md
      - capacity.md
      - linepack.md
      - hydrogen.md
      - uncertainty.md
      - outages.md
      - years-and-markets.md
      - trade-offs.md
      - maintenance.md
      - questions.md
      - reports.md
      - results.md
      - upgrading.md
  - Reference:
      - glossary.md
      - case-reference.md
      - model.md
      - api.md
      - profile-files.md
      - psse.md
      - to-pypsa.md
      - performance.md
  - Explanation:
      - new-england.md
      - rts-gmlc.md
      - formulations.md
      - exact-physics.md
      - solving.md
      - papers.md
      - architecture.md
      - cross-check.md
