"""The runs behind every published learning figure. `{data}` is the folder of third-party demonstrations."""

from typing import NamedTuple

THREE, FIVE = (1, 2, 3), (1, 2, 3, 4, 5)


class Case(NamedTuple):
    overrides: str
    seeds: tuple[int, ...] = THREE
    retrains: str | None = None  # the case whose frozen reward, seed by seed, a new agent is given
    after: str | None = None  # a case of one seed that writes this one's input


def _on_file(env_id: str, file: str, more: str = "", recipe: str = "fast") -> Case:
    return Case(f"env=gym env.id={env_id} demos.path={{data}}/{file} recipe={recipe} {more}")


TRUE_REWARD_CASES = {
    "custom_ant_true": "mlirl.envs:CustomAnt-v0",
    "disabled_ant_true": "mlirl.envs:DisabledAnt-v0",
    "disabled_ant_speed_true": "mlirl.envs:DisabledAntTargetSpeed-v0",
}
ONE_DEMO = "reward=state_only demos.episodes=1"
HALF = "steps=50000"  # of the default budget
LINEAR = "reward=linear demos.episodes=1"

CASES = {
    "pendulum_paper": _on_file("Pendulum-v1", "imitation_pendulum.npz", recipe="paper")._replace(
        seeds=(2, 3, 4)
    ),
    "pendulum": _on_file("Pendulum-v1", "stable_baselines_pendulum.npz", HALF),
    "cartpole": _on_file("CartPole-v1", "imitation_cartpole.npz", HALF),
    "acrobot_expert": Case("env=gym env.id=Acrobot-v1 algo=expert steps=30000 algo.episodes=20", (0,)),
    "acrobot": Case(
        "env=gym env.id=Acrobot-v1 demos.path={runs}/acrobot_expert/0/demonstrations.npz recipe=fast " + HALF,
        after="acrobot_expert",
    ),
    "hopper_no_actions": _on_file("Hopper-v4", "cs285_Hopper-v4.pkl", f"demos.actions=false {HALF}"),
    "custom_ant_true": Case("env=custom_ant algo=expert algo.candidates=1"),
    "disabled_ant_true": Case("env=disabled_ant algo=expert algo.candidates=1"),
    "disabled_ant_speed_true": Case("env=disabled_ant_speed algo=expert algo.candidates=1"),
    "custom_ant": Case(f"env=custom_ant {ONE_DEMO}", FIVE),
    "reward_transfer": Case("env=disabled_ant", FIVE, retrains="custom_ant"),
    "data_transfer": Case(f"env=disabled_ant {ONE_DEMO}", FIVE),
    "custom_ant_linear": Case(f"env=custom_ant {LINEAR}"),
    "reward_transfer_linear": Case("env=disabled_ant", retrains="custom_ant_linear"),
    "custom_ant_all_inputs": Case(f"env=custom_ant {ONE_DEMO} recipe.selection.share=0"),
    "reward_transfer_all_inputs": Case("env=disabled_ant", retrains="custom_ant_all_inputs"),
    "custom_ant_speed": Case(f"env=custom_ant_speed {ONE_DEMO}"),
    "reward_transfer_speed": Case("env=disabled_ant_speed", retrains="custom_ant_speed"),
}
# Seeds 1 to 3 showed faults in frozen rewards that were then mended, so they are not held out.
HELD_OUT = (4, 5, 6)
for _name, _id in (("half_cheetah", "HalfCheetah-v4"), ("hopper", "Hopper-v4"), ("walker2d", "Walker2d-v4")):
    CASES[f"cs285_{_name}"] = _on_file(_id, f"cs285_{_id}.pkl")._replace(seeds=HELD_OUT)
    CASES[f"cs285_{_name}_frozen"] = Case("", HELD_OUT, retrains=f"cs285_{_name}")
    CASES[f"cs285_{_name}_short"] = _on_file(_id, f"cs285_{_id}.pkl", HALF)
CASES["cs285_walker2d"] = CASES["cs285_walker2d"]._replace(seeds=THREE + HELD_OUT)
for _name in ("half_cheetah", "hopper"):
    CASES[f"cs285_{_name}_short_frozen"] = Case("steps=150000", retrains=f"cs285_{_name}_short")

STEADY_WALKER = "recipe=steady steps=300000 env.steady_cut=300 env.cut_if_inferred=false"
UNDER_PRIOR = {
    "hopper": "recipe=fast steps=20000",
    "half_cheetah": "recipe=fast steps=30000",
    "walker2d": STEADY_WALKER,
    **dict.fromkeys(("ant", "humanoid"), "recipe=steady steps=120000"),
}
CASES |= {f"default_{_name}": Case(f"env={_name}") for _name in UNDER_PRIOR}
# The last three tasks' settings were chosen with the earlier seeds in view.
for _name, _first in {"hopper": 1, "half_cheetah": 1, "walker2d": 11, "ant": 6, "humanoid": 6}.items():
    _seeds = tuple(range(_first, _first + 5))
    _task = f"env={_name} {UNDER_PRIOR[_name]}"
    CASES[f"table_{_name}"] = Case(_task, _seeds)
    CASES[f"table_{_name}_state_only"] = Case(f"{_task} reward=state_only demos.actions=false", _seeds[:3])
    CASES[f"table_{_name}_bc"] = Case(f"env={_name} algo=bc steps=20000", (1,))
    CASES[f"table_{_name}_frozen"] = Case("", _seeds[:1], retrains=f"table_{_name}")
# Seeds 11 to 13 showed that the cut harms these runs.
CASES["table_walker2d_state_only"] = CASES["table_walker2d_state_only"]._replace(seeds=(16, 17, 18))
CASES["table_walker2d_uncut"] = Case(
    "env=walker2d recipe=steady steps=300000 env.steady_cut=0", (16, 17, 18, 19, 20)
)
CASES["table_walker2d_uncut_frozen"] = Case("", (16, 17, 18), retrains="table_walker2d_uncut")
CASES["table_walker2d_fast"] = Case("env=walker2d recipe=fast steps=200000", tuple(range(1, 11)))
# What the true reward gives in as many steps as a retraining takes.
for _name in ("walker2d", "ant", "humanoid"):
    CASES[f"table_{_name}_sac"] = Case(f"env={_name} algo=expert algo.candidates=1", (6,))

# Each method's most important setting, tried at its default and on either side.
_REWARD_RATES = [f"recipe.reward.learning_rate={rate}" for rate in (0.0005, 0.002, 0.008)]
GRIDS = {
    **dict.fromkeys(("ml_irl", "gail", "airl", "f_irl"), _REWARD_RATES),
    "iq_learn": [f"algo.value_term=visited algo.alpha={alpha}" for alpha in (0.125, 0.5, 2)],
    "bc": [f"recipe.policy.learning_rate={rate}" for rate in (0.00025, 0.001, 0.004)],
}
for _algo, _grid in GRIDS.items():
    for _level, _setting in zip(("low", "default", "high"), _grid, strict=True):
        CASES[f"tune_{_algo}_{_level}"] = Case(
            f"env=hopper algo={_algo} recipe=fast steps=10000 {_setting}", (100,)
        )

# Where another value beat the default. The grids were run under the fast recipe, and apply to it alone.
TUNED = {algo: GRIDS[algo][0] for algo in ("gail", "airl", "f_irl", "bc")}
for _algo in GRIDS:
    _rule = "algo=iq_learn algo.value_term=visited" if _algo == "iq_learn" else f"algo={_algo}"
    for _name in ("half_cheetah", "hopper"):
        CASES[f"compare_{_name}_{_algo}"] = Case(
            f"env={_name} {_rule} recipe=fast steps=10000 {TUNED.get(_algo, '')}"
        )
    _on_ant = f"{_rule} {ONE_DEMO} steps=20000"
    CASES[f"compare_data_transfer_{_algo}"] = Case(f"env=disabled_ant {_on_ant}")
    if _algo != "bc":
        CASES[f"source_{_algo}"] = Case(f"env=custom_ant {_on_ant}")
        CASES[f"compare_reward_transfer_{_algo}"] = Case(
            "env=disabled_ant steps=20000", retrains=f"source_{_algo}"
        )

for _suffix, _cloning in (("", ""), ("_no_cloning", "recipe.policy.cloning=0")):
    _iq = f"algo=iq_learn steps=20000 {_cloning}"
    CASES |= {
        f"iq_hopper{_suffix}": Case(f"env=hopper {_iq}"),
        f"iq_half_cheetah{_suffix}": Case(f"env=half_cheetah {_iq}"),
        f"iq_pendulum{_suffix}": _on_file("Pendulum-v1", "stable_baselines_pendulum.npz", _iq),
    }
