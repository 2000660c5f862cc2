defaults:
  - control_schema
  - override /recipe@_global_.recipe: steady

name: walker2d
id: Walker2d-v5
demos: walker2d
steps: 300000
paper_steps: 15000000
sac_steps: 300000
# The shipped expert takes some 260 steps to settle after a long jump, so cut episodes would miss its gait.
steady_cut: 0
