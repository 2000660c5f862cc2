"""Check demonstrations against an environment, and bring them into the form that learning takes."""

import logging
import math
from dataclasses import replace

import gymnasium
import numpy as np
from gymnasium import spaces

from mlirl._core.centring import origin_of
from mlirl._core.choices import ChoiceSpace, counts_and_starts
from mlirl._core.errors import InputError
from mlirl._core.observations import children, left_out, numeric
from mlirl._core.spaces import env_name
from mlirl._io.tables import plain_name
from mlirl.demos.demonstrations import Demonstrations
from mlirl.demos.ends import settle_ends, without_unfinished_steps
from mlirl.demos.episodes import Packed
from mlirl.demos.fields import side_by_side
from mlirl.demos.options import ALSO_AS_OPTIONS, listing

log = logging.getLogger(__name__)


def fit_to_env(demos: Demonstrations, env: gymnasium.Env) -> Demonstrations:
    """Refuse demonstrations that do not fit `env`, and mend the rest, logging each change once.

    Afterwards observations are (T + 1, D), flattened as `gymnasium.spaces.flatten` does, and float32 unless
    that would lose their detail. Actions are float32 (T, A) inside the environment's box, int64 (T,) for a
    Discrete space, int64 (T, components) for a MultiDiscrete or MultiBinary one, or None.
    """
    name, source = env_name(env), demos.source
    if left_out(numeric(env.observation_space)):
        raise InputError(f"The observations of {name} have no fixed size: {env.observation_space}.")
    demos = _in_order_of(demos, env)
    _flattened(demos.episodes[0].observations, env, demos)  # A wrong environment is the first thing to say.
    demos = without_unfinished_steps(settle_ends(demos, env))
    packed = Packed.of(demos.episodes)
    observations, actions = _flattened(packed.observations, env, demos), packed.actions
    with np.errstate(over="ignore"):
        narrow = observations.astype(np.float32, copy=False)
    _check_finite(narrow, packed.lengths + 1, source, "observation")
    _check_keys(demos, observations, env)
    if actions is None:
        log.info(f"{source} has no actions, so only a reward on the state can be learned from it.")
    else:
        if actions.dtype.names is None:
            _check_finite(actions, packed.lengths, source, "action")
            actions = _in_units_of(env.action_space, actions, demos, name)
        actions = fit_actions(actions, env.action_space, source, name)
    if demos.env_id and env.spec and demos.env_id.split(":")[-1] != name:
        log.info(f"{source} was recorded on {demos.env_id}, and is used on {name}.")
    observations = observations if origin_of(observations).any() else narrow
    episodes = replace(packed, observations=observations, actions=actions).episodes()
    return replace(demos, episodes=episodes, action_range=None, assumed_columns=())


def _in_order_of(demos: Demonstrations, env: gymnasium.Env) -> Demonstrations:
    names = demos.observation_names
    if not names or (order := _column_order(names, env)) is None or order == sorted(order):
        return demos
    ordered = tuple(names[column] for column in order)
    log.info(f"The columns of {demos.source} are put in the order of {env_name(env)}: {listing(ordered)}.")
    episodes = [replace(each, observations=each.observations[:, order]) for each in demos.episodes]
    return replace(demos, episodes=episodes, observation_names=ordered)


def _flattened(observations: np.ndarray, env: gymnasium.Env, demos: Demonstrations) -> np.ndarray:
    space = _keyed_space(env)
    try:
        return flatten_rows(space, observations)
    except Misfit as misfit:
        keys, own = _subspaces(space), observations.dtype.names
        gives = str(space if isinstance(space, spaces.Discrete) else spaces.flatdim(space))
        advice = _advice(env, observations[0].size)
        if own:
            gives = f"the keys {', '.join(keys)}" if keys else gives
            advice = f"Choose among its keys, {listing(own)}, with demos.columns.observations."
        elif assumed := ",".join(demos.assumed_columns):
            advice = f"Keep only what is observed in demos.columns.observations=[{assumed}]."
        problem = f"{demos.source} has {misfit}, but {env_name(env)} gives {gives}"
        raise InputError(f"{problem}. {advice}") from None


def _check_keys(demos: Demonstrations, flat: np.ndarray, env: gymnasium.Env) -> None:
    """A Box does not name its parts, so keys and columns keep their saved order if its bounds allow that."""
    space, name, keys = _keyed_space(env), env_name(env), demos.episodes[0].observations.dtype.names or ()
    if _subspaces(space) and (unused := [key for key in keys if key not in _subspaces(space)]):
        log.info(f"{name} does not observe {listing(unused)}, so these keys of {demos.source} are left out.")
    elif isinstance(space, spaces.Box) and len(parts := keys or demos.assumed_columns) > 1:
        joined = f"The observations of {demos.source} are joined in their saved order, {listing(parts)}"
        way_out = "For another order, list them in demos.columns.observations."
        if (~np.isclose(flat, flat.clip(space.low.ravel(), space.high.ravel()))).mean(axis=0).max() > 0.05:
            raise InputError(f"{joined}, but then lie outside the bounds of {name}. {way_out}")
        log.info(f"{joined}. {way_out}")


def _advice(env: gymnasium.Env, width: int) -> str:
    """Name the setting of Gymnasium's MuJoCo tasks that would explain the difference in size."""
    missing = spaces.flatdim(numeric(env.observation_space)) - width
    structure = getattr(env.unwrapped, "observation_structure", {})
    forces = (getattr(getattr(env.unwrapped, "model", None), "nbody", 1) - 1) * 6
    if "cfrc_ext" in structure and abs(missing) == forces:
        how, setting = ("without", "+{}=false") if missing > 0 else ("with", "++{}=true")
        setting = setting.format("env.kwargs.include_cfrc_ext_in_observation")
        return f"If it was recorded {how} contact forces, add {setting}."
    if missing == -structure.get("skipped_qpos", 0) != 0:
        setting = "+env.kwargs.exclude_current_positions_from_observation=false"
        return f"If it was recorded with the body's position, add {setting}."
    part = " To take a part, as where actions follow in the same array, give demos.columns.observations=0:{}."
    part = part.format(width + missing) * (missing < 0)
    return f"Choose the environment and version that it was recorded on.{part}"


def _in_units_of(space: spaces.Space, actions: np.ndarray, demos: Demonstrations, name: str) -> np.ndarray:
    """A policy may overshoot its box, and is clipped. Values far beyond it are more likely in other units."""
    if not isinstance(space, spaces.Box) or not space.is_bounded() or actions[0].size != space.low.size:
        return actions
    actions, low, high = actions.reshape(len(actions), -1), space.low.ravel(), space.high.ravel()
    if demos.action_range is not None:
        first, last = (np.array(end, np.float64) for end in demos.action_range)
        if not {first.size, last.size} <= {1, low.size}:
            raise InputError(f"Each end of demos.action_range must be one number, or a list of {low.size}.")
        return low + (actions - first) / (last - first) * (high - low)
    sample = actions[:: len(actions) // 100_000 + 1].astype(np.float64)
    beyond = np.maximum(low - sample, sample - high) / np.where(high > low, high - low, np.inf)  # in widths
    is_far = (np.median(beyond, axis=0) > 0.75) | (np.quantile(beyond, 0.95, axis=0) > 3)
    spans = np.ptp(sample, axis=0)
    is_small = ((beyond > 0).mean(axis=0) > 0.2) & (spans > 0) & (spans < (high - low) / 20)
    if (is_far | is_small).any():
        at, box = int((is_far | is_small).argmax()), str([low.tolist(), high.tolist()]).replace(" ", "")
        box = f"[{low[0]:g},{high[0]:g}]" if not np.ptp(low) and not np.ptp(high) else box
        raise InputError(
            f"{demos.source} has actions from {sample[:, at].min():.3g} to {sample[:, at].max():.3g} where "
            f"{name} takes {low[at]:g} to {high[at]:g}. If they are in other units, give the values that "
            "stand for its bounds, as in demos.action_range=[-100,100]. If they only overshoot and are to be "
            f"clipped, give demos.action_range={box}. {ALSO_AS_OPTIONS}"
        )
    return actions


def fit_actions(actions: np.ndarray, space: spaces.Space, source: str, name: str) -> np.ndarray:
    if actions.dtype.names or not isinstance(space, spaces.Box | ChoiceSpace):
        raise InputError(f"Actions must be plain arrays, in {source} and in {name}, which takes {space}.")
    actions = actions.reshape(len(actions), -1)
    width = actions.shape[1]
    counted = f"{width} number{'s' * (width != 1)}"
    advice = "Choose the environment that it was recorded on."
    if isinstance(space, ChoiceSpace):
        counts, starts = counts_and_starts(space)
        if width == counts.sum() > len(counts) and np.isin(actions, (0, 1)).all():
            groups = np.split(actions, np.cumsum(counts)[:-1], axis=1)
            if all((group.sum(axis=1) == 1).all() for group in groups):
                actions = np.column_stack([group.argmax(axis=1) for group in groups]) + starts
        if actions.shape[1] != len(counts):
            raise InputError(f"{source} has {counted} an action, but {name} takes {space}. {advice}")
        try:
            chosen = _choices(actions, space, "action")
            return chosen[:, 0] if isinstance(space, spaces.Discrete) else chosen
        except Misfit as misfit:
            raise InputError(f"{source} has {misfit} for {name}. {advice}") from None
    low, high = space.low.ravel().astype(np.float32), space.high.ravel().astype(np.float32)
    if width != low.size:
        raise InputError(f"{source} has {counted} an action, but {name} takes {low.size}. {advice}")
    actions = actions.astype(np.float32, copy=False)
    outside = np.count_nonzero((actions < low) | (actions > high))
    if outside:
        log.info(
            f"{source}: {100 * outside / actions.size:.2g}% of the action values lie outside the box of "
            f"{name}, up to {np.abs(actions).max():.2g} in size. Learning clips them to it."
        )
    return actions.clip(low, high) if outside else actions


def _check_finite(rows: np.ndarray, counts: np.ndarray, source: str, what: str) -> None:
    finite = np.isfinite(rows)
    if not finite.all():
        row = int(finite.reshape(len(rows), -1).all(axis=1).argmin())
        episode = int(np.searchsorted(np.cumsum(counts), row, side="right"))
        raise InputError(
            f"{source}: {what} {row - counts[:episode].sum() + 1} of episode {episode + 1} is not a finite "
            "number. Mend or remove that episode."
        )


class Misfit(Exception):
    """Values do not belong to a space. The text completes "FILE has ..."."""


def flatten_rows(space: spaces.Space, rows: np.ndarray) -> np.ndarray:
    """`gymnasium.spaces.flatten` for many observations, which may be flat already. Floats keep their type."""
    parts = _subspaces(space)
    if parts and (keys := rows.dtype.names):
        if not set(parts) <= set(keys):
            raise Misfit(f"observations with the keys {', '.join(keys)}")
        return np.hstack([flatten_rows(part, rows[key]) for key, part in parts.items()])
    rows = side_by_side(rows)
    if rows.shape[1] == spaces.flatdim(space) and space != spaces.Discrete(1):
        return rows.astype(np.result_type(rows.dtype, np.float32), copy=False)
    if rows.shape[1] != _compact_width(space):
        raise Misfit(f"{rows.shape[1]} number{'s' * (rows.shape[1] != 1)} an observation")
    if isinstance(space, ChoiceSpace):
        columns = zip(_choices(rows, space, "observation").T, *counts_and_starts(space), strict=True)
        return np.hstack([own[:, None] == start + np.arange(n) for own, n, start in columns], dtype="f4")
    blocks = np.split(rows, np.cumsum([*map(_compact_width, parts.values())])[:-1], axis=1)
    return np.hstack([flatten_rows(part, block) for part, block in zip(parts.values(), blocks, strict=True)])


def _compact_width(space: spaces.Space) -> int:
    """How many numbers an observation has when discrete values are written as one number each."""
    parts = _subspaces(space)
    return sum(map(_compact_width, parts.values())) if parts else math.prod(space.shape or ())


def _subspaces(space: spaces.Space) -> dict[str, spaces.Space]:
    return {str(key): part for key, part in children(space).items()}


def _choices(values: np.ndarray, space: ChoiceSpace, what: str) -> np.ndarray:
    """(rows, components) as whole numbers, which must lie in the space."""
    counts, starts = counts_and_starts(space)
    if len(wrong := np.argwhere((values < starts) | (values >= starts + counts) | (values % 1 != 0))):
        row, at = wrong[0]
        span = f"from {starts[at]} to {starts[at] + counts[at] - 1}"
        raise Misfit(f"the {what} {values[row, at]:g} where a whole number {span} belongs")
    return values.astype(np.int64, copy=False)


def _keyed_space(env: gymnasium.Env) -> spaces.Space:
    """The Dict or Tuple space that a wrapper has flattened, or else the environment's own."""
    inner = env
    while not _subspaces(inner.observation_space) and isinstance(inner, gymnasium.Wrapper):
        inner = inner.env
    space, own = numeric(inner.observation_space), numeric(env.observation_space)
    hidden = _subspaces(space) and not left_out(space)
    return space if hidden and spaces.flatdim(space) == spaces.flatdim(own) else own


def _column_order(columns: tuple[str, ...], env: gymnasium.Env) -> list[int] | None:
    """For columns whose names all match the environment's own, or each name one of its keys."""
    names = list(map(plain_name, columns))
    own = list(map(plain_name, getattr(env.unwrapped, "observation_names", None) or ()))
    if sorted(own) == sorted(set(names)) and len(own) == len(names):
        return list(map(names.index, own))
    parts = _subspaces(_keyed_space(env))
    keys = list(map(plain_name, parts))
    if not keys or all(map(str.isdigit, keys)):
        return None

    def owner(name: str) -> str:
        """The last key that a name holds, since a prefix such as "observation." may be a key too."""
        held = [key for key in keys if key in name]
        return max(held, key=lambda key: (name.rindex(key) + len(key), len(key)), default="")

    owners = list(map(owner, names))
    if any(owners.count(key) != _compact_width(part) for key, part in zip(keys, parts.values(), strict=True)):
        return None
    return [int(column) for key in keys for column in np.flatnonzero(np.array(owners) == key)]
