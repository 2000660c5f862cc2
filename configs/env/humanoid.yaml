defaults:
  - control_schema
  - override /recipe@_global_.recipe: steady

name: humanoid
id: Humanoid-v5
demos: humanoid
steps: 120000
paper_steps: 9000000
sac_steps: 300000
# Contact forces read zero in the paper's tasks, so leaving them out is the nearest match.
kwargs:
  include_cfrc_ext_in_observation: false
