"""Rewards of a form that the user gives: a module of their own, or features whose weights are estimated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import gymnasium as gym
import numpy as np

from mlirl._core.errors import InputError, users_code
from mlirl._core.images import has_images
from mlirl._core.observations import names_in
from mlirl._core.spaces import Spaces
from mlirl.demos import Demonstrations
from mlirl.demos.tracks import TRACKS_ID
from mlirl.rewards import Reward, load_reward
from mlirl.runs.run import Run, open_deep_run
from mlirl.settings import Experiment
from mlirl.settings.algorithms import NamedWeights

INITIAL_FILE = "initial_reward.npz"
STEPS = 30_000  # by default. They only show the dynamics.
CHECKED_ROWS = 20_000


def named_if_possible(run: Run, features: Any, module: Any, *, ranked: bool) -> Experiment:
    """The run's experiment, with the rule `NamedWeights` if its reward has weights that mean something."""
    experiment, form, rule = run.experiment, run.experiment.reward, run.experiment.algo
    features, module = features or form.features, form.module if module is None else module
    insists = features or form.fixed or form.named or experiment.types > 1 or isinstance(rule, NamedWeights)
    if not insists and (form.named is False or not (form.model == "linear" or _has_few_weights(module))):
        return experiment
    if not features and module is None and form.model != "linear":
        raise InputError(
            "There are no weights to name. Give features, reward=linear, or a module of your own."
        )
    has_env = run.env_factory is not None or experiment.env_id is not None
    if obstacle := _obstacle(run, has_env, ranked):
        if insists:
            raise InputError(
                f"Named weights cannot be estimated with {obstacle}. Leave out one or the other."
            )
        return experiment
    span = list(getattr(rule, "action_range", []))
    simulate = has_env and getattr(rule, "simulate", rule.needs_simulator)
    return replace(experiment, algo=NamedWeights(action_range=span, simulate=simulate), memory=False)


def _has_few_weights(module: Any) -> bool:
    if module is None:
        return False
    if isinstance(module, str) and (Path(module).expanduser() / "run.json").is_file():
        return isinstance(open_deep_run(module).experiment.algo, NamedWeights)
    from mlirl.rewards.named import FEW_WEIGHTS
    from mlirl.rewards.tracing import build_module

    learned = (each for each in build_module(module, 0).parameters() if each.requires_grad)
    return sum(each.numel() for each in learned) <= FEW_WEIGHTS


def _obstacle(run: Run, has_env: bool, ranked: bool) -> str | None:
    """What in a run the estimator cannot honour."""
    from mlirl.irl.weights.arrays import MOST_CATEGORIES, is_too_large

    experiment = run.experiment
    obstacles = {
        "tracks, or recordings that have neither actions nor a simulator": experiment.env_id == TRACKS_ID,
        f"algo={experiment.algo.name}": experiment.algo.name
        not in ("ml_irl", "offline_ml_irl", NamedWeights.name),
        f"recipe={experiment.recipe.name}": experiment.recipe.name == "paper",
        "reward.named=false": experiment.reward.named is False,
        "a ranking": ranked,
        **{f"{key}=true": getattr(experiment, key) for key in ("error_bars", "memory", "save_replay")},
    }
    if has_env and not any(obstacles.values()):
        with run.make_env() as env:
            obstacles["action masks"] = "action_mask" in env.reset(seed=0)[1]
            obstacles["images"] = has_images(env.observation_space)
            too_many = not obstacles["images"] and is_too_large(Spaces.of(env))
            obstacles[f"over {MOST_CATEGORIES} discrete actions or states"] = too_many
    return next((name for name, applies in obstacles.items() if applies), None)


def weighted_features(
    experiment: Experiment,
    spaces: Spaces,
    demos: Demonstrations,
    names: Sequence[str],
    features: Any,
    module: Any,
) -> tuple[Any, bool]:
    """The graph of weights times `features` plus a `module`, and whether it reads actions.

    Without features, it is linear in the observation, whose numbers have the `names`.
    """
    import torch

    from mlirl.irl.weights.arrays import Arrays
    from mlirl.rewards.named import WeightedFeatures, feature_columns
    from mlirl.rewards.tracing import build_module, trace, working_call

    arrays, rng = Arrays(spaces), np.random.default_rng(0)
    shown = arrays.recorded(demos)
    states, can_end = shown.states[:: 1 + len(shown.states) // CHECKED_ROWS], bool(shown.ended.any())
    tried = arrays.actions(np.array([spaces.random_action(rng) for _ in range(500)]))
    rows, given = arrays.tensors(states, np.resize(tried, (len(states), tried.shape[1]))), spaces
    if features is None:
        given = Spaces(*(gym.spaces.Box(0, 1, part.shape[1:]) for part in rows))
        of_actions = [name.replace("observation", "action") for name in names_in(spaces.action)]
        inputs = [*names, *of_actions * experiment.reward.actions]
        features = _linear(inputs, torch.cat(rows, -1).numpy(), can_end)
    elif isinstance(features, str):
        with users_code(f"Cannot import {features}", "Name it as file:function."):
            features = resolve_name(features)
    columns = feature_columns(features, given, *rows)
    for name, values in columns.items():
        if not (finite := values.isfinite().numpy()).all():
            at = np.array2string(states[finite.argmin()], precision=3, threshold=12)
            raise InputError(f"The feature {name} is not finite at the observation {at}. Clamp its inputs.")
        if values.min() == values.max() and not (can_end and values[0]):
            raise InputError(
                f"The feature {name} is constant, so no choice depends on its weight. Leave it out."
                + " A constant matters only where episodes terminate." * bool(values[0])
            )
    others = feature_columns(features, given, rows[0], rows[1].roll(1, 0))
    reads_actions = any(not torch.equal(values, others[name]) for name, values in columns.items())
    own = None if module is None else working_call(build_module(module, experiment.seed), spaces, True)
    weighted = WeightedFeatures(features, len(columns), given, own)
    graph, _ = trace(weighted, spaces, actions_known=True, name="features")
    next(about for about in graph.weights if about["names"] == ["weights"])["labels"] = list(columns)
    return graph, reads_actions or (own is not None and own.style != "observations")


def _check_weights(graph: Any, fixed: Mapping[str, float]) -> None:
    from mlirl.estimation.basics import parameter_vector
    from mlirl.rewards.named import weight_names

    names = weight_names(graph)
    if not names or len(set(names)) < len(names):
        raise InputError(
            "Each weight needs a name of its own. Give features beside a network, and none its name."
        )
    parameter_vector(names, fixed)


def _linear(names: list[str], rows: np.ndarray, can_end: bool) -> Any:
    """The numbers that add to those before them, and a constant if episodes can end."""
    import torch

    from mlirl.estimation.weights.regression import independent

    kept = np.flatnonzero(independent(rows[:, : len(names)].astype(float))).tolist()

    def features(observations: Any, actions: Any) -> dict[str, Any]:
        numbers = torch.cat([observations, actions], -1)
        return {names[at]: numbers[:, at] for at in kept} | ({"constant": 1.0} if can_end else {})

    return features


def with_own_module(
    experiment: Experiment,
    spaces: Spaces,
    given: Any,
    weighted: Callable[[Any], tuple[Any, bool]] | None = None,
) -> tuple[Experiment, Reward | None]:
    """The experiment with the module's form, and the untrained reward. `given` outranks the setting.

    `weighted` adds named features to a module, or to None, as `weighted_features` does.
    """
    form = experiment.reward
    source = form.module if given is None else given
    if source is None and weighted is None:
        if form.model == "module":
            raise InputError("reward.model=module needs the module: give reward.module=file:Name.")
        return experiment, None
    if isinstance(source, str) and (file := Path(source).expanduser() / INITIAL_FILE).is_file():
        kept = load_reward(file)
        name = open_deep_run(file.parent).experiment.reward.module
        form = replace(form, model="module", actions=kept.uses_actions, module=name)
        return replace(experiment, reward=form), kept
    from mlirl.rewards.network import RewardNetwork
    from mlirl.rewards.tracing import build_module, trace

    name = form.module
    if weighted:
        graph, actions = weighted(source)
    else:
        module = build_module(source, experiment.seed)
        graph, actions = trace(module, spaces, actions_known=form.actions)
        name = name if given is None else f"{type(module).__module__}:{type(module).__qualname__}"
    if isinstance(experiment.algo, NamedWeights):
        _check_weights(graph, form.fixed)
    shape: dict[str, Any] = {key: getattr(experiment.recipe.reward, key) for key in ("width", "activation")}
    network = RewardNetwork(spaces, experiment.gamma, model="module", actions=actions, graph=graph, **shape)
    form = replace(form, model="module", actions=actions, module=name)
    return replace(experiment, reward=form), Reward(network)
