defaults:
  - train_schema
  - common
  - _self_
  - recipe: ${default_recipe:${algo}}
  - reward: state_action
  - env: half_cheetah
  - algo: ml_irl
  - experiment: null
  - override hydra/job_logging: none

# `python -m mlirl.cli.reference` writes these values. To have your own, copy this file.
device: cpu  # Where SAC's update runs. cuda is untested.
compile: true  # Compile the update.
precision: auto  # The update's number format.
threads: 1  # With 2, the update runs beside the simulator, on a second core.
n_envs: null  # Copies of the simulator in other processes; by default one a core, if it is slow.
worker_timeout: 300.0  # Seconds without a step, after which a copy hangs.
seed: 0  # On one machine, the same seed gives the same result.
video: false  # Also write policy.mp4.
watch:  # What looks at a run from outside. None of it changes what is learned.
  episodes: null  # Episodes of the final score; by default 20, or fewer after a short run.
  curve_points: null  # Evaluations along the way; by default 20, or fewer in a short run.
  curve_episodes: null  # Episodes in each; by default as many as fit the curves' share of steps.
  checkpoint_seconds: 60.0  # The time between two checkpoints.
  keep_state: true  # Keep the last checkpoint, so that the run can be given more steps.
  progress: true  # Show a progress bar.
  plots: true  # Plot the reward at the end.
  observation_names: []  # What the plots call each number of an observation; by default the file or the environment says.
save_replay: false  # Also write the agent's experience, as transitions.npz.
check: false  # Then train a new agent on the frozen reward, and judge the reward by it.
types: 1  # Kinds of demonstrator, each with named weights of its own.
error_bars: false  # Also fit an ensemble to resampled episodes, for `reward.std`.
memory: null  # Add a summary of the episode so far to the inputs; by default, if the expert uses the past.
images:  # How observations with images become features.
  encoder: null  # Your own torch.nn.Module, as file:Name, or the folder of a run whose encoder is reused.
  stack: 1  # Stack so many frames, for an environment that gives them singly.
  steps: 2000  # Random steps for fitting an encoder, on top of `steps`.
steps: null  # The budget; by default the preset's.
gamma: null  # The discount; by default 0.99 in Gymnasium.
demos:
  path: null  # Their file, folder or pattern of files; by default those shipped for the preset.
  actions_path: null  # Where the actions are kept in a file of their own.
  actions: true  # False learns as if the actions had not been recorded.
  episodes: null  # Use the first so many; by default all.
  ranking: null  # A file of the episodes' scores or of pairs; `rewards` ranks them by their stored rewards.
  time_limit: null  # When the recorded episodes timed out, if the data do not show it.
  ends: auto  # How the episodes ended: all cut, all terminal, or terminal if early, before the time limit.
  autoreset: null  # When a vector environment's log resets: next_step, same_step or flag_first.
  action_range: []  # The recorded [low,high] that stands for the action space's bounds.
  split: null  # The part of a robomimic, LeRobot or Hugging Face dataset to read.
  shifted: null  # Whether each state stands beside the action that led to it.
  decimal: null  # The decimal mark of a text file, if its numbers do not show it.
  axes: []  # The order of an array's axes, such as [step,episode,value].
  columns:
    observations: null  # Columns, keys or ranges: [x,y], obs/arm, 'q*', 'data[0:3]' or 0:3.
    actions: null  # The same for the actions; [] reads none.
    next_observations: null  # The same for the next observations.
    rewards: null  # The column or key of the rewards.
    terminated: null  # That of the flags at terminations.
    truncated: null  # That of the flags at time-outs.
    episode: null  # That of the episodes' labels.
    agent: null  # That of the labels of agents or tracks.
    step: null  # That of the step or the time; [] keeps the rows' order.
    unit: unit  # The column that names the unit. Letter case does not matter.
    period: period  # The column of periods: numbers or dates.
    state: state  # The column of states. If there is a next_state, it is used.
    action: action  # The column of actions.
    increment: null  # Bins travelled up to the next period; by default increment, if any.
    weight: null  # The column of sampling weights.
transitions:  # Logged steps.
  path: null  # Logged steps, from which algo=offline_ml_irl learns the dynamics.
resume: null  # Go on with the run in this folder; with `steps`, also a finished one.
solver: policy_iteration  # The method of algo=solve.
estimation:
  objective: likelihood  # The likelihood, or the paper's surrogate.
  gradients: exact  # Exact, or for ml_irl sampled from simulated trajectories.
  standard_errors: null  # By default the Hessian's, or the sandwich (clustered by unit) with weights or the surrogate. bhhh, also called opg, is the outer product of the scores.
  cluster: null  # A column that groups the units, such as market, or in Python each unit's group by its name.
  bootstrap_draws: 200  # Resamples of the units, for the bootstrap.
  trajectories: 1000  # Simulated in each step, with sampled gradients.
  tolerance: 1.0e-06  # Stop when the next step is shorter than this many standard errors.
  max_iterations: null  # By default 500, or 200 with sampled gradients.
  start: {}  # First guesses by name; 0 for the rest.
  fixed: {}  # Parameters held at a value.
  estimate_gamma: false  # Estimate the discount too, as the parameter gamma.
  types: 1  # Unobserved types of unit, each with a utility of its own.
  common: []  # With unobserved types, the parameters that all types share.
  horizon: null  # The number of decisions; by default there is no last.
  known_reward: null  # Whether the file's R is a known payoff. By default it is, unless the features can express it.
  skip_first_period: null  # Leave each unit's first choice out. By default true for buses, as in Rust's tables.
  penalty: 0.0  # offline_ml_irl charges penalty / sqrt(1 + visits) for a state and action.
  ends: null  # For offline_ml_irl, the states in which a choice is the last; [] for none.
  tests: []  # Likelihood-ratio tests: fixed, myopia, linear, pooling.
  counterfactual: null  # The parameter to vary; by default RC for buses.
  counterfactual_values: []  # Its values; by default half to twice the estimate.
  scenario:  # A change whose effects go to scenario.csv.
    parameters: {}  # New values by name; gamma is the discount.
    transitions: null  # New transitions: an npz file, the increments of buses, or as env.transitions for a panel.
    payoff: {}  # For env=panel, an expression that is added to an action's utility.
    available: {}  # For env=panel, a new condition under which an action is open.
    transfer: {}  # For env=panel, an amount of money that is paid with an action.
    states: {}  # For env=panel, other values for the states in which units start.
    measures: {}  # For env=panel, further expressions in the states to report.
    money: null  # The parameter on an amount of money, to give welfare in its units.
  elasticities: false  # Write each action's elasticities to elasticities.csv.
  plots: true  # Draw the hazards and the counterfactual.
