"""What to call each number of an environment's flat observation."""

from collections.abc import Sequence

import gymnasium as gym

from mlirl._core.errors import InputError
from mlirl._core.observations import names_in
from mlirl._core.spaces import Spaces

_CLASSIC_CONTROL = {
    "AcrobotEnv": "cos angle 1, sin angle 1, cos angle 2, sin angle 2, velocity 1, velocity 2",
    "CartPoleEnv": "cart position, cart velocity, pole angle, pole angular velocity",
    "Continuous_MountainCarEnv": "position, velocity",
    "MountainCarEnv": "position, velocity",
    "PendulumEnv": "cos angle, sin angle, angular velocity",
}


def observation_names(env: gym.Env) -> list[str]:
    """The environment's own `observation_names`, else what its simulator or its space reveals."""
    inner, by_space = env.unwrapped, names_in(env.observation_space)
    own = env.get_wrapper_attr("observation_names") if env.has_wrapper_attr("observation_names") else None
    # Under a wrapper that changes the observations, the names within may no longer hold.
    if own is not None and len(own) == len(by_space):
        return list(map(str, own))
    is_classic = type(inner).__module__.startswith("gymnasium.") and type(inner).__name__ in _CLASSIC_CONTROL
    if is_classic and env.observation_space is inner.observation_space:
        return _CLASSIC_CONTROL[type(inner).__name__].split(", ")
    if type(getattr(inner, "data", None)).__name__ == "MjData":
        from mlirl.evaluation.mujoco_names import recognise

        found = recognise(env, Spaces.of(env))
        # A number that the observation holds twice keeps its plain name the second time.
        return [
            name if name and name not in found[:index] else by_space[index]
            for index, name in enumerate(found)
        ]
    return by_space


def check_names(names: Sequence[str], size: int) -> None:
    if names and not (len(names) == size and len({name for name in names if isinstance(name, str)}) == size):
        raise InputError(
            f"watch.observation_names has {len(names)} entries, but needs {size} different names: one for "
            "each number of the flat observation."
        )
