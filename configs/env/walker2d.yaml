defaults:
  - control_schema
  - override /recipe@_global_.recipe: steady

name: walker2d
id: Walker2d-v5
demos: walker2d
steps: 300000
paper_steps: 15000000
sac_steps: 300000
# The shipped expert takes some 260 steps to settle after a long jump.
steady_cut: 300
# Without the expert's actions the agent is still unsettled at the cut, and would never practise the gait.
cut_if_inferred: false
