"""What stands in for an environment when a run has only recordings."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from mlirl._core.errors import InputError
from mlirl.demos import Demonstrations, fit_to_env
from mlirl.demos.fields import leaves
from mlirl.images.recordings import recorded_space
from mlirl.settings import Experiment, WithoutSimulator
from mlirl.settings.algorithms import NamedWeights

log = logging.getLogger(__name__)

MOST_DISCRETE_ACTIONS = 100
FEWEST_TRANSITIONS = 20
TRANSITIONS_FILE = "logged_transitions.npz"


class RecordedSpaces(gym.Env):
    """The spaces that recordings show, with no dynamics. The first recording sets the shapes."""

    def __init__(self, recordings: Sequence[Demonstrations], action_range: Sequence[float] = ()) -> None:
        observations = recordings[0].episodes[0].observations
        flat = observations.dtype.names is not None or observations.ndim == 1
        shape = (sum(leaf[0].size for leaf in leaves(observations)),) if flat else observations.shape[1:]
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, shape)
        self.action_space = _action_space(recordings, action_range)
        # Messages about a misfit then name the file that set the shapes.
        self.spec = EnvSpec("recording")
        self.spec.id = recordings[0].source
        log.info(f"With no environment, the actions are taken to be {self.action_space}.")

    @classmethod
    def of(cls, experiment: Experiment, *recordings: Demonstrations | None) -> "RecordedSpaces":
        assert isinstance(experiment.algo, WithoutSimulator)
        given = [recording for recording in recordings if recording]
        found, observations = cls(given, experiment.algo.action_range), given[0].episodes[0].observations
        if isinstance(experiment.algo, NamedWeights) and observations.dtype.names:
            # Features read a Dict observation by its keys, with a simulator or without.
            found.observation_space = recorded_space(observations, scalar=())
        return found


def _action_space(recordings: Sequence[Demonstrations], action_range: Sequence[float]) -> gym.Space:
    taken = [
        episode.actions.reshape(len(episode), -1)
        for recording in recordings
        for episode in recording.episodes
        if episode.actions is not None and episode.actions.dtype.names is None
    ]
    if not taken:
        raise InputError(f"The actions in {recordings[0].source} must be plain numbers, not named parts.")
    # Actions of another width, or not finite, are refused by name when their recording is fitted.
    actions = np.nan_to_num(
        np.concatenate([a for a in taken if a.shape[1] == taken[0].shape[1]]), posinf=0, neginf=0
    )
    low, high = actions.min(0).astype(np.float32), actions.max(0).astype(np.float32)
    if action_range:
        if len(action_range) != 2 or not -np.inf < action_range[0] < action_range[1] < np.inf:
            raise InputError(
                f"algo.action_range is {list(action_range)}, but must be [low,high] with low < high."
            )
        return gym.spaces.Box(action_range[0], action_range[1], low.shape)
    if len(low) == 1 and (actions % 1 == 0).all() and high[0] - low[0] < MOST_DISCRETE_ACTIONS:
        return gym.spaces.Discrete(int(high[0] - low[0]) + 1, start=int(low[0]))
    if all(a.dtype.kind in "iub" for a in taken) and (high - low < MOST_DISCRETE_ACTIONS).all():
        return gym.spaces.MultiDiscrete((high - low).astype(int) + 1, start=low.astype(int))
    return gym.spaces.Box(low, high)


def fit_transitions(transitions: Demonstrations, env: gym.Env) -> Demonstrations:
    """As `fit_to_env`, and without the rewards, so that they never reach the run's folder."""
    fitted = fit_to_env(transitions, env)
    if fitted.steps < FEWEST_TRANSITIONS:
        raise InputError(
            f"{fitted.source} holds {fitted.steps} whole transitions, too few to fit and test a model. "
            f"Give at least {FEWEST_TRANSITIONS}."
        )
    return replace(fitted, episodes=[replace(e, rewards=None, dropped_reward=0.0) for e in fitted.episodes])
