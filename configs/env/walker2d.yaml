defaults:
  - control_schema
  - override /recipe@_global_.recipe: steady

name: walker2d
id: Walker2d-v5
demos: walker2d
steps: 300000
paper_steps: 15000000
sac_steps: 300000
# The shipped expert starts with a long jump, and takes until about step 260 to recover from its landing.
start_steps: 300
