site_name: ctrldesign
site_description: From one spec to verified controllers, a PDF report and C code
use_directory_urls: false  # so that the pages also open from the disk
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # the theme's fonts would be fetched from the network
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight

plugins:
  - search

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

# With --strict, each warning fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - From a spec to a report and C: tutorial.md
      - From your own PID to a report: own-controller.md
      - From python-control to a report (notebook): python_control_to_report.ipynb
  - How-to guides:
      - Choosing a method: methods/index.md
      - In orbit: orbit.md
      - Flexible structures: structures.md
      - Nastran and Craig-Bampton models: finite-element-models.md
      - Linear and nonlinear plants: other-plants.md
      - Timelines, cones and boresights: operations.md
      - Faults, sensors and Monte Carlo: campaigns.md
      - Proving robust stability: robust-stability.md
      - Economic and robust MPC: general-mpc.md
      - Long horizons and detours: detours.md
      - State and parameter estimation: estimation.md
      - What is added to a law: stages.md
      - Tuning a controller: tune.md
      - Trade studies: sweep.md
      - Reuse and the cache: cache.md
      - Reading the report: report.md
      - C export: c-export.md
      - FMUs, MATLAB and attitude files: tool-chain.md
      - Moving from do-mpc: from-do-mpc.md
  - Reference:
      - The spec: spec.md
      - Commands, metrics and results: results.md
      - Python API: python.md
      - The spacecraft model: spacecraft.md
      - Methods:
          - methods/pd.md
          - methods/pid.md
          - methods/linear.md
          - methods/lqr.md
          - methods/hinf.md
          - methods/mu.md
          - methods/lmi_state_feedback.md
          - methods/nmpc.md
          - methods/time_optimal.md
          - methods/noc.md
          - methods/sliding_mode.md
          - methods/hybrid.md
          - methods/super_twisting.md
          - methods/adaptive_robust.md
          - methods/boundary.md
          - methods/fuzzy.md
          - methods/bdot.md
          - methods/strain_rate_feedback.md
      - H-infinity synthesis: hinfsyn.md
      - The structured singular value: mu.md
      - Changelog: changelog.md
  - Explanation:
      - Poles and stability margins: loop-analysis.md
      - Guidance and input shaping: guidance.md
      - On-board trajectory planning: on-board-planning.md
      - Example studies: studies.md
      - Performance: performance.md
      - Comparison with other tools: comparison.md
      - Architecture: architecture.md
