site_name: torch_transverse
site_description: Time evolution of quantum spin chains by transverse contraction, in PyTorch
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Home: index.md
  - Start:
      - The method: method.md
      - Conventions: conventions.md
      - Models and states: models.md
      - Choosing an algorithm: choosing.md
      - Examples: examples.md
      - From ITransverse.jl or TeNPy: migrating.md
  - Algorithms:
      - The light cone: light-cone.md
      - Amplitudes: amplitudes.md
      - Finite chains: finite.md
      - Correlators: correlators.md
      - TEBD: tebd.md
      - Entropies: entropies.md
  - Running:
      - Error bars: error-bars.md
      - Results and plots: results.md
      - Checkpoints: checkpoints.md
      - Gradients, batches and devices: gradients.md
      - Many processes: distributed.md
      - Performance: performance.md
  - Building on it:
      - Tensors: tensors.md
      - Truncations: truncations.md
      - Architecture: architecture.md
      - Reference: reference.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
