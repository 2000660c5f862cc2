defaults: [control_schema]

name: half_cheetah
id: HalfCheetah-v5
demos: half_cheetah
steps: 30000
paper_steps: 9000000
sac_steps: 100000
