"""Bring what earlier releases stored to today's formats. No other module knows an old name or format."""

from typing import Any

import numpy as np

# Version 1 of a run grew over time. A run that lacks one of these keys was made with this value.
_ABSENT_IN_RECIPE_1: dict[str, Any] = {
    "policy": {"pessimism": 1.0, "wander": 0.0, "recency": 1.0, "weigh_errors": False},
    "reward": {"endings": False, "same_circumstances": False, "saturation": 0.0},
}
_ABSENT_IN_ALGO_1: dict[str, Any] = {
    "offline_ml_irl": {"adopted_share": 0.0},
    "iq_learn": {"value_term": "visited"},
}
_RENAMED_IN_RECIPE_1 = {
    "target_rate": "tau",
    "lookahead": "n_step",
    "updates_per_step": "utd_ratio",
    "actor_every": "policy_delay",
    "replay_size": "buffer_size",
    "wander": "correlated_noise",
    "normalize_critic": "normalize",
    "same_circumstances": "match_exogenous",
}
_REMOVED_FROM_RECIPE_1 = {
    *("starts", "trial_steps", "thrift", "search_share", "selection", "tune_temperature", "rare_failures"),
    *("random_episode", "longest_episode", "lapses", "scale_rewards", "standardize", "expert_from"),
    *("infer_actions", "inferred_trust", "cut_if_inferred", "clamp", "inputs", "absorbing", "window"),
    *("splices", "order", "fade", "sharpness", "closeness", "closeness_width", "headway", "focus", "reach"),
    *("square_penalty", "sparse", "few_inputs"),
}
_REMOVED_FROM_PRESET_1 = ("recipe", "steady_cut", "cut_if_inferred")
# Each part of a checkpoint is known by a key. Version 1 may lack these; None is the setting's value.
_ABSENT_IN_CHECKPOINT_1: dict[str, dict[str, Any]] = {
    "experience": {
        "explorer": {"noise": 0.0, "persistence": 0.0},
        "pay_scale": [0.0, 1.0],
        "gamma": None,
        "n_step": None,
        "shown_masks": False,
        "tried": {},
    },
    "tensors": {"pessimism": None, "weighs_errors": False},
    "averaged": {"scales_settled": True, "fixed_inputs": None, "drifting_inputs": None, "twins_seen": 0},
    "learner": {"adopted": False},
    "left": {"steps": 0},
    "added": {"masks": False},
}


def archive(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The content of an npz file, whose header names its kind and its version."""
    if header["kind"] != "reward":
        return header, arrays
    if header["version"] == 7 and np.shape(peak := arrays.get("potential.peak", ())) == (2,):
        # A success did not depend on progress: every state is further along than this.
        arrays = arrays | {"potential.peak": np.column_stack([peak, [-1e30, 1.0]])}
    if header["version"] <= 8 and "potential.centres" in arrays:  # No state lagged behind a phase.
        headings = np.zeros_like(arrays["potential.centres"])
        arrays = arrays | {"potential.headings": headings, "potential.cost": np.array(0.5)}
    return header, _without_gates(arrays)


def _without_gates(arrays: dict[str, Any]) -> dict[str, Any]:
    """Up to version 6 a reward multiplied each input by a gate, which its first layer can do."""
    arrays = dict(arrays)
    for prefix in [name.removesuffix("gates") for name in arrays if name.rpartition(".")[2] == "gates"]:
        gates, first = arrays.pop(f"{prefix}gates"), f"{prefix}layers.0.weight"
        if first in arrays and arrays[first].shape[-1:] == gates.shape:
            arrays[first] = arrays[first] * gates
    return arrays


def checkpoint(state: dict[str, Any], version: int) -> dict[str, Any]:
    """A run's saved state."""
    return state if version > 1 else {"scoring": {"steps": 0, "longest": 0}} | _checkpoint_part(state)


def _checkpoint_part(part: dict[str, Any]) -> dict[str, Any]:
    if "selected" in part:  # A linear reward chose the network's inputs first.
        part = part["neural"]
    part = {key: _checkpoint_part(held) if isinstance(held, dict) else held for key, held in part.items()}
    for key, absent in _ABSENT_IN_CHECKPOINT_1.items():
        part = absent | part if key in part else part
    if "added" in part:
        part["earliest"] = part["rows"][:2000]
    if "pay_scale" in part:
        part["reward_scale"] = part.pop("pay_scale")
    if "experience" in part and "rewards" in part:
        part["scores"] = np.column_stack([part["rewards"], 0 * part["rewards"]])
    if "averaged" in part:
        if "layers.0.weight" in part["average"]:
            first = part["optimizer"]["1"]
            first["weight"] = first["weight"] * part["average"]["gates"]
        part["average"] = _without_gates(part["average"])
    return part


def run(content: dict[str, Any]) -> dict[str, Any]:
    """The content of a run.json."""
    if content["format_version"] > 1:
        return content
    facts = {"digests": _digests(content["facts"])} | content["facts"]
    if "experiment" in facts.get("source", {}):
        facts["source"] = facts["source"] | {"experiment": _experiment(facts["source"]["experiment"])}
    return {"format_version": 2, "experiment": _experiment(content["experiment"]), "facts": facts}


def config(saved: dict[str, Any]) -> dict[str, Any]:
    """The content of a config.yaml."""
    if isinstance(env := saved.get("env"), dict):
        saved = saved | {
            "env": {key: value for key, value in env.items() if key not in _REMOVED_FROM_PRESET_1}
        }
    return saved | {"recipe": recipe(saved["recipe"])} if isinstance(saved.get("recipe"), dict) else saved


def _digests(facts: dict[str, Any]) -> dict[str, str]:
    """Version 1 kept no digests of a run's data, so their files' names stand in."""
    given = dict(entry.lstrip("+").partition("=")[::2] for entry in facts.get("overrides", []))
    if facts.get("expert_return") is not None:
        given.pop("demos.path", None)
    keys = {"demos": "demos.path", "transitions": "transitions.path", "ranking": "demos.ranking"}
    named = {name: given[key] for name, key in keys.items() if key in given}
    return ({"ranking": "given"} if facts.get("ranked") else {}) | named


def _experiment(saved: dict[str, Any]) -> dict[str, Any]:
    algo = _ABSENT_IN_ALGO_1.get(saved["algo"]["name"], {}) | saved["algo"]
    transfer = bool(saved["recipe"].get("selection", {}).get("share"))
    return saved | {"algo": algo, "recipe": recipe(saved["recipe"]), "transfer": transfer}


def recipe(saved: dict[str, Any]) -> dict[str, Any]:
    """A recipe as a run.json or a config.yaml holds it."""
    if "target_rate" not in saved.get("policy", {}):
        return saved
    policy, reward = (_ABSENT_IN_RECIPE_1[part] | saved[part] for part in ("policy", "reward"))
    policy["initial_gamma"], reward["normalize"] = 1.0, reward["inputs"] != "raw"
    if not policy["tune_temperature"]:
        policy["target_entropy"] = None
    if reward["square_penalty"]:  # The prior is gone, and the likelihood needs some regulariser.
        reward |= {"saturation": 0.8, "gradient_penalty": 0.004}
    parts = saved | {"policy": _todays_keys(policy), "reward": _todays_keys(reward)}
    return _todays_keys(
        parts | {"name": saved["name"] if saved["name"] in ("paper", "unaided") else "reusable"}
    )


def _todays_keys(section: dict[str, Any]) -> dict[str, Any]:
    kept = (key for key in section if key not in _REMOVED_FROM_RECIPE_1)
    return {_RENAMED_IN_RECIPE_1.get(key, key): section[key] for key in kept}
