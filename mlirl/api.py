"""The deep side from Python, without Hydra. Each call builds the request that the command line would."""

import copy
import os
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym

from mlirl._core.declaring import assign
from mlirl._core.errors import InputError
from mlirl._core.spaces import check_one_agent
from mlirl._io.files import PathLike
from mlirl.presets import PRESETS, default_recipe
from mlirl.runs.folder import claim, fresh_name
from mlirl.runs.run import EnvFactory, Run, open_deep_run
from mlirl.settings import ALGORITHMS, RECIPES, REWARD_FORMS, Algorithm, Compute, Recipe, Retrain, Watch
from mlirl.settings.recipes import FIXED_REWARD_RECIPE
from mlirl.settings.requests import EvaluateRequest, Preset, TrainRequest
from mlirl.training.callbacks import Callback
from mlirl.training.completing import complete, rescore, resume_run
from mlirl.training.inputs import Inputs
from mlirl.training.preparing import inherit, prepare_retraining, prepare_training

Env = str | EnvFactory
Callbacks = Callback | Sequence[Callback]


def train(
    env: Env | None,
    demos: Any = None,
    *,
    transitions: Any = None,
    ranking: Any = None,
    env_kwargs: dict[str, Any] | None = None,
    algo: str | Algorithm = "ml_irl",
    reward: str | Callable[..., Any] = "state_action",
    features: Callable[..., Any] | str | None = None,
    encoder: Callable[..., Any] | PathLike | None = None,
    recipe: str | Recipe | None = None,
    steps: int | None = None,
    seed: int = 0,
    gamma: float | None = None,
    folder: PathLike | None = None,
    compute: Compute | None = None,
    watch: Watch | None = None,
    save_replay: bool = False,
    callbacks: Callbacks = (),
    overrides: Mapping[str, Any] | None = None,
    **options: Any,
) -> Run:
    """Learn a reward and a policy from demonstrations.

    Args:
        env: A preset such as "hopper", a Gymnasium id, or a function that builds a new environment on each
            call. The algos "offline_ml_irl" and "bc" use it for scoring only, and take None.
            Tracks of positions need none either: pass "tracks".
        demos: `Demonstrations`, or anything that `load_demonstrations` reads. A preset has its own.
        transitions: The logged steps that "offline_ml_irl" learns the dynamics from, given as `demos` is.
        ranking: For episodes of mixed quality: one number an episode, higher for better; pairs
            `(better, worse)` of episodes or of `(episode, start, stop)`; or a table or file of either.
        algo: A name that the command line takes, such as "expert" to train on the true reward.
        reward: "state_action", "state_only", "linear", or a `torch.nn.Module` of your own.
        features: A function of observations and actions that returns a dict of named features. The result
            then has their weights with standard errors. It takes None for `env`, and the option `types`.
        encoder: For images: a `torch.nn.Module` of your own, or the folder of a run whose encoder is reused.
            By default one is fitted.
        recipe: A recipe's name, or a `Recipe` with settings of your own.
        steps: The budget; by default the preset's.
        gamma: The discount; by default 0.99.
        folder: Where the run is kept; by default a new folder under `runs`.
        callbacks: Functions that are called with a `Progress` after each iteration.
        overrides: Any settings, by the command line's keys: `{"recipe.policy.tau": 0.01}`.
        **options: Those whose key has no dot, such as `video=True`.
    """
    started, watchers = time.monotonic(), _listed(callbacks)
    if isinstance(algo, str):
        rules = {name: kind for name, kind in ALGORITHMS.items() if kind is not Retrain}
        algo = _choose("algo", algo, rules)()
    if not isinstance(algo, Algorithm):
        raise InputError(f"algo is {algo!r}, but must be the name of a learning rule.")
    if not isinstance(compute, Compute | None):
        raise InputError(f"compute is {compute!r}, but must be a Compute.")
    preset, factory = _placed(env, env_kwargs)
    module: Any = reward if callable(reward) else None
    request = TrainRequest(
        env=preset,
        algo=copy.deepcopy(algo),
        reward=copy.deepcopy(_choose("reward", reward if module is None else "state_action", REWARD_FORMS)),
        steps=steps,
        seed=seed,
        gamma=gamma,
        save_replay=save_replay,
        watch=copy.deepcopy(watch or Watch()),
        **vars(compute or Compute()),
    )
    changes = {**(overrides or {}), **options}
    if isinstance(encoder, str | os.PathLike):
        changes["images.encoder"], encoder = encoder, None
    if isinstance(features, str):
        changes["reward.features"], features = features, None
    if isinstance(demos, str | os.PathLike):
        changes["demos.path"], demos = demos, None
    if isinstance(transitions, str | os.PathLike):
        changes["transitions.path"], transitions = transitions, None
    _settle(request, recipe or default_recipe(algo.name), changes)
    place = Path(folder or Path("runs") / fresh_name()).expanduser().absolute()
    inputs = Inputs(
        env=factory,
        demos=demos,
        ranking=ranking,
        transitions=transitions,
        reward_module=module,
        features=features,
        encoder_module=encoder,
    )
    with claim(place, new=True):
        return complete(prepare_training(request, place, inputs), started, watchers)


def resume(
    folder: Run | PathLike,
    *,
    env: EnvFactory | None = None,
    steps: int | None = None,
    callbacks: Callbacks = (),
) -> Run:
    """Go on with an unfinished run, or with `steps` as its new total, also with a finished one.

    A folder cannot keep a function, so a run whose environment came from one needs it again as `env`.
    """
    started, run = time.monotonic(), _opened(folder)
    run = Run(run.folder, run.experiment, run.facts, env or run.env_factory)
    return resume_run(run, started, steps, _listed(callbacks))


def evaluate(
    run: Run | PathLike,
    env: Env | None = None,
    *,
    env_kwargs: dict[str, Any] | None = None,
    episodes: int | None = None,
    seed: int = 0,
    folder: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Score a run's policy, in its own environment or in `env`. Returns the content of result.json.

    There are 20 `episodes` by default. The other arguments are as in `train`.
    """
    started, run = time.monotonic(), _opened(run)
    request = EvaluateRequest(episodes=episodes, seed=seed)
    factory = _aim(request, run, env, env_kwargs, FIXED_REWARD_RECIPE, {**(overrides or {}), **options})
    if request.retrain:
        raise InputError("To train a new agent on the reward, call mlirl.retrain.")
    place = Path(folder or run.folder / "evaluations" / fresh_name()).expanduser().absolute()
    with claim(place, new=True):
        return rescore(request, run, place, started, factory)


def retrain(
    run: Run | PathLike,
    env: Env | None = None,
    *,
    env_kwargs: dict[str, Any] | None = None,
    recipe: str | Recipe = FIXED_REWARD_RECIPE,
    steps: int | None = None,
    seed: int = 0,
    folder: PathLike | None = None,
    callbacks: Callbacks = (),
    overrides: Mapping[str, Any] | None = None,
    **options: Any,
) -> Run:
    """Train a new agent that has the run's frozen reward and nothing else, in the same or another `env`.

    The arguments are as in `train`. The compute and watch settings are the run's, unless overridden.
    """
    started, run, watchers = time.monotonic(), _opened(run), _listed(callbacks)
    request = EvaluateRequest(retrain=True, steps=steps, seed=seed)
    factory = _aim(request, run, env, env_kwargs, recipe, {**(overrides or {}), **options})
    place = Path(folder or run.folder / "evaluations" / fresh_name()).expanduser().absolute()
    with claim(place, new=True):
        return complete(prepare_retraining(request, run, place, factory), started, watchers)


def _opened(run: Run | PathLike) -> Run:
    return run if isinstance(run, Run) else open_deep_run(run)


def _listed(callbacks: Callbacks) -> list[Callback]:
    listed = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
    if not all(map(callable, listed)):
        raise InputError(f"callbacks is {callbacks!r}, but must be a function of one argument, or a list.")
    return listed  # type: ignore[return-value]


def _choose(what: str, name: Any, choices: dict[str, Any]) -> Any:
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"{what} is {name!r}, but must be one of {', '.join(choices)}.")
    return choices[name]


def _placed(env: Env | None, kwargs: dict[str, Any] | None) -> tuple[Preset, EnvFactory | None]:
    named = isinstance(env, str) and env in PRESETS and env != "gym" and env not in gym.registry
    preset = copy.deepcopy(PRESETS[str(env) if named else "gym"])
    if isinstance(env, str):
        is_id = re.search(r"-v\d|[:/]", env) or any(spec.name == env for spec in gym.registry.values())
        if not (named or is_id):
            presets = ", ".join(name for name in PRESETS if PRESETS[name].id)
            raise InputError(f"{env} is neither a Gymnasium id nor one of the presets: {presets}.")
        preset.id, preset.kwargs = preset.id or env, preset.kwargs | dict(kwargs or {})
        return preset, None
    check_one_agent(env)
    if env is not None and (isinstance(env, gym.Env) or not callable(env) or kwargs):
        raise InputError(
            "Learning and scoring each need an environment of their own. Pass a Gymnasium id, "
            "or a function without arguments that builds one."
        )
    return preset, env


def _settle(request: TrainRequest | EvaluateRequest, recipe: str | Recipe, changes: dict[str, Any]) -> None:
    changes = {key: os.fspath(new) if isinstance(new, os.PathLike) else new for key, new in changes.items()}
    if isinstance(recipe, str):
        recipe = _choose("recipe", recipe, RECIPES)()
    request.recipe = copy.deepcopy(recipe)
    assign(request, changes)


def _aim(
    request: EvaluateRequest,
    run: Run,
    env: Env | None,
    env_kwargs: dict[str, Any] | None,
    recipe: str | Recipe,
    changes: dict[str, Any],
) -> EnvFactory | None:
    """Fill in the request, and return what builds its environment if that has no id."""
    if env is None and env_kwargs and run.experiment.env_id:
        env, env_kwargs = run.experiment.env_id, run.experiment.env_kwargs | env_kwargs
    request.env, factory = (None, run.env_factory) if env is None else _placed(env, env_kwargs)
    _settle(request, recipe, changes)
    inherit(request, run, changes)
    return factory
