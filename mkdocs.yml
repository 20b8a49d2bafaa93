site_name: coplan
site_description: Plan power, gas and heat networks together
theme:
  name: readthedocs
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
  - Studies:
      - using.md
      - questions.md
      - time.md
      - storage.md
      - linepack.md
      - hydrogen.md
      - capacity.md
      - outages.md
      - years-and-markets.md
      - trade-offs.md
      - maintenance.md
      - reports.md
  - Data:
      - case-reference.md
      - tables.md
      - profile-files.md
      - importing.md
      - psse.md
      - to-pypsa.md
      - uncertainty.md
  - Methods:
      - formulations.md
      - exact-physics.md
      - solving.md
      - performance.md
      - papers.md
  - api.md
  - architecture.md
  - cross-check.md
