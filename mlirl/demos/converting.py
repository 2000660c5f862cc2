"""Write demonstrations in mlirl's format or as a Minari dataset."""

import logging
import re
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from mlirl._core.errors import InputError
from mlirl._core.spaces import make_env
from mlirl._io.files import PathLike, writing
from mlirl.demos.demonstrations import FACTS, Demonstrations
from mlirl.demos.ends import settle_ends, without_unfinished_steps
from mlirl.demos.episodes import Packed, check_columns_stated
from mlirl.demos.fitting import fit_to_env
from mlirl.demos.readers.minari import BESIDES, NO_REWARDS, datasets_root

log = logging.getLogger(__name__)

_DATASET_ID = re.compile(r"(?:[\w-]{2,}/)*[\w-]+-v\d+")


def convert(
    demos: Demonstrations,
    output: PathLike,
    *,
    to: Literal["npz", "minari"] = "npz",
    env: str | None = None,
    env_kwargs: dict[str, Any] | None = None,
    force: bool = False,
) -> Path:
    """Write `demos` with the values that were recorded, and return where they went.

    Args:
        output: A file; for Minari a folder, or an id such as "hopper/mine-v0".
        env: The id of the environment that they must fit, and that the output names.
        force: Replace an npz file that exists.
    """
    check_output(output, to, force)
    demos = demos if env is None else as_recorded_on(demos, env, env_kwargs)
    with writing(output), ExitStack() as stack:
        if to == "npz":
            demos.save(output)
            return Path(output)
        made = None
        # An id from a file may name a module, so only registered ones are built.
        if env is not None or demos.env_id in gymnasium.registry:
            with suppress(InputError):
                made = stack.enter_context(make_env(str(demos.env_id), demos.env_kwargs))
        return write_minari(demos, str(output), made)


def check_output(output: PathLike, to: str, force: bool) -> None:
    if to not in ("npz", "minari"):
        raise InputError(f"to is {to!r}, but must be npz or minari.")
    if to == "npz" and Path(output).is_dir():
        raise InputError(f"{output} is a folder. Name a file, such as demos.npz.")
    if to == "npz" and Path(output).exists() and not force:
        raise InputError(f"{output} exists. Choose another name, or add --force to replace it.")


def as_recorded_on(demos: Demonstrations, env_id: str, env_kwargs: dict[str, Any] | None) -> Demonstrations:
    """Check the fit, and let the environment settle the ends. The values stay as they are."""
    with make_env(env_id, env_kwargs) as env:
        fit_to_env(demos, env)
        demos = settle_ends(demos, env)
    return replace(demos, env_id=env_id, env_kwargs=dict(env_kwargs or {}), assumed_columns=())


def write_minari(demos: Demonstrations, target: str, env: gymnasium.Env | None = None) -> Path:
    """Write to a dataset id such as "hopper/expert-v0", in Minari's own folder, or else to a folder.

    `env` supplies the dataset's spaces and environment spec. Without it the spaces are those of the arrays.
    """
    check_columns_stated(demos)
    if not demos.has_actions:
        raise InputError(f"{demos.source} has no actions, and a Minari dataset needs them. Convert to npz.")
    if not find_spec("minari"):
        raise InputError("Writing a dataset needs Minari. Install it with: pip install 'mlirl[formats]'")
    is_id = bool(_DATASET_ID.fullmatch(target))
    folder = datasets_root() / target if is_id else Path(target)
    if folder.exists():
        raise InputError(f"{folder} exists. Remove it, or choose another name.")
    name = re.sub(r"[^\w-]+", "-", folder.name)
    dataset_id = target if is_id else name if _DATASET_ID.fullmatch(name) else f"{name}-v0"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as scratch:
        partial = Path(scratch).resolve() / "dataset"
        partial.mkdir()
        _write(demos, partial / "data", dataset_id, env)
        partial.rename(folder)
    return folder


def _write(demos: Demonstrations, folder: Path, dataset_id: str, env: gymnasium.Env | None) -> None:
    import minari
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_storage import MinariStorage

    # Minari cannot say that a last observation is unknown, so such a step goes into the metadata.
    whole = without_unfinished_steps(demos).episodes
    if len(whole) < len(demos):
        raise InputError(f"{demos.source} has episodes of one observation. Only npz can hold them.")
    besides = {name: getattr(demos, name) for name in FACTS}
    besides["dropped_rewards"] = [each.dropped_reward for each in demos.episodes]
    besides["unfinished"] = [
        [at, each.actions[-1].tolist(), None if each.rewards is None else float(each.rewards[-1])]
        for at, each in enumerate(demos.episodes)
        if not each.last_observation_known and each.actions is not None
    ]
    packed = Packed.of(whole)
    observation_space = _space_for(packed.observations, env and env.observation_space)
    action_space = _space_for(packed.actions, env and env.action_space)
    spec = _storable(env.spec) if env and env.spec else None
    storage = MinariStorage.new(folder, observation_space, action_space, spec, jpeg_encoding=False)
    about = {"dataset_id": dataset_id, "minari_version": minari.__version__}
    storage.update_metadata(about | {NO_REWARDS: packed.rewards is None, BESIDES: besides})
    if packed.rewards is None:
        log.info(f"{demos.source} has no rewards, so the dataset's are zero.")
    buffers = []
    for episode in whole:
        is_last = np.arange(len(episode)) == len(episode) - 1
        columns: dict[str, Any] = {
            "observations": _in_form_of(observation_space, episode.observations),
            "actions": _in_form_of(action_space, episode.actions),
            "rewards": np.zeros(len(episode)) if episode.rewards is None else episode.rewards,
            "terminations": is_last & episode.terminated,
            "truncations": is_last & (not episode.terminated),
        }
        buffers.append(EpisodeBuffer(**columns, infos={}))
    storage.update_episodes(buffers)


def _storable(spec: EnvSpec) -> EnvSpec | None:
    """Minari keeps the spec as JSON, so an environment that was registered by class must go by its name."""

    module, name = (getattr(spec.entry_point, key, "") for key in ("__module__", "__qualname__"))
    named = f"{module}:{name}" if name.isidentifier() and module != "__main__" else spec.entry_point
    vector = None if callable(spec.vector_entry_point) else spec.vector_entry_point
    spec = replace(spec, entry_point=named, vector_entry_point=vector)
    try:
        spec.to_json()
    except (TypeError, ValueError):
        log.warning(
            f"{spec.id} is registered with an object that has no importable name, so the dataset has its "
            'spaces but cannot rebuild it. Register it with entry_point="module:Class" and plain arguments.'
        )
        return None
    return spec


def _space_for(rows: Any, own: Any) -> spaces.Space:
    """The environment's `own` space where the rows have its form, and else one that holds them."""
    if rows.dtype.names:
        parts = dict(own) if isinstance(own, spaces.Dict) else {}
        return spaces.Dict([(key, _space_for(rows[key], parts.get(key))) for key in rows.dtype.names])
    is_choice = isinstance(own, spaces.Discrete) and rows[0].size == 1 and rows.dtype.kind in "iu"
    if is_choice or (not isinstance(own, spaces.Discrete | None) and own.shape == rows.shape[1:]):
        return own
    if rows.dtype.kind == "f":
        return spaces.Box(-np.inf, np.inf, rows.shape[1:], rows.dtype.type)
    low, high = min(int(rows.min()), 0), int(rows.max())
    if rows.ndim == 1:
        return spaces.Discrete(high - low + 1, start=low)
    return spaces.Box(low, 255 if rows.dtype == np.uint8 else high, rows.shape[1:], rows.dtype.type)


def _in_form_of(space: spaces.Space, rows: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _in_form_of(part, rows[key]) for key, part in space.items()}
    return np.ascontiguousarray(rows).reshape(len(rows), *(space.shape or ()))
