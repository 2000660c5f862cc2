# Any Gymnasium environment: env=gym env.id=ID. No setting depends on the id.
defaults: [control_schema]

name: gym
sac_steps: 300000
