defaults: [control_schema]

name: hopper
id: Hopper-v5
demos: hopper
steps: 20000
paper_steps: 3000000
sac_steps: 300000
