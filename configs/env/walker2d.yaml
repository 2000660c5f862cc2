defaults: [control_schema]

name: walker2d
id: Walker2d-v5
demos: walker2d
steps: 200000
paper_steps: 15000000
sac_steps: 300000
