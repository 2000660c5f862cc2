# What `train` and `evaluate` share. The run writes its own config and log lines, so Hydra writes none.
defaults:
  - _self_

hydra:
  output_subdir: null
  run:
    dir: runs/${fresh_name:}
  sweep:
    dir: runs/${fresh_name:}
    subdir: ${folder_name:}
  callbacks:
    sweep:
      _target_: mlirl.cli.sweep.Start
  job:
    name: mlirl
    chdir: false
  help:
    template: |
      Override any setting below as key=value, as docs/running.md explains.
      Sweep with -m key=a,b, as docs/sweeps-and-reports.md explains.

      Groups (group=choice):
        env      half_cheetah, hopper, walker2d, ant, humanoid, custom_ant, disabled_ant, custom_ant_speed,
                 disabled_ant_speed, gym (with env.id=ID), zurcher, tabular (with env.path=FILE)
        algo     ml_irl, offline_ml_irl (with transitions.path=FILE), expert, bc, gail, airl, f_irl, iq_learn;
                 on tabular models also nfxp, ccp, npl, mpec, hidden_state, solve
        reward   state_action, state_only, linear
        recipe   fast, paper, steady (the default on walker2d, ant and humanoid), transfer (on custom_
                 and disabled_ant), unaided (for experts)

      $CONFIG
