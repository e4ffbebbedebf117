site_name: aircomp_jax
strict: true
use_directory_urls: false  # So that the site opens from a folder too.
hooks: [docs/_site.py]
exclude_docs: "_site.py\n__pycache__/"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would come from another host.
extra_css: [site.css]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true}
  - toc:
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # GitHub's anchors.

nav:
  - Home: README.md
  - start.md
  - system-model.md
  - BUILD.md
  - Compare schemes:
      - The benchmark: compare.md
      - Make your own comparison fair: fair.md
      - Choose a scheme: schemes.md
      - Sweep the SNR: sweeps.md
      - Train a model: training.md
      - The cost of channel knowledge: channel-knowledge.md
  - Add your idea:
      - Add your own scheme: new-scheme.md
      - Extend the simulator: extending.md
      - Process the updates: stages.md
      - Add a learning rule: rules.md
      - Tune by gradient descent: gradients.md
      - Send fewer values: sparsity.md
      - Measure privacy: privacy.md
      - Attackers and stragglers: robust.md
      - Find a paper's method: methods.md
  - Choose a channel:
      - Channel models and files: channels.md
      - Model a cell: cell.md
  - Use your own model:
      - Flax models and your data: models.md
      - PyTorch and Flower: pytorch.md
  - Use a radio:
      - Decode a recording: recordings.md
      - USRP and Pluto: radios.md
  - Schemes in depth: [many-devices.md, convolutional.md, votes.md]
  - Results: [papers.md, speed.md]
  - Reference:
      - commands.md
      - flags.md
      - api.md
      - reference.md
      - The SigMF extension: aircomp_jax/iq/aircomp.sigmf-ext.md
  - Contributors: [architecture.md]
