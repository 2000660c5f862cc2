"""Between the learners' vectors and the estimator's arrays, which hold a category as one number."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from gymnasium import spaces as kinds
from torch import Tensor

from mlirl._core.choices import counts_and_starts
from mlirl._core.errors import InputError
from mlirl._core.observations import parts_of
from mlirl._core.spaces import Spaces
from mlirl.demos import Demonstrations
from mlirl.estimation.basics import Floats
from mlirl.estimation.weights.dynamics import Transitions
from mlirl.rewards.named import Weights

MOST_CATEGORIES = 64


def is_too_large(spaces: Spaces) -> bool:
    """Whether there are too many discrete actions, or values of one observed number, to list them."""
    arrays = Arrays(spaces)
    return max(*arrays.widths, math.prod(spaces.action_groups)) > MOST_CATEGORIES


@dataclass(frozen=True)
class Arrays:
    spaces: Spaces

    @cached_property
    def widths(self) -> list[int]:
        """For each column of a state, how many numbers of a flat observation it stands for."""
        widths: list[int] = []
        for _, part in parts_of(self.spaces.observation):
            if isinstance(part, kinds.Discrete | kinds.MultiDiscrete):
                widths += counts_and_starts(part)[0].tolist()
            else:
                widths += [1] * kinds.flatdim(part)
        return widths

    @cached_property
    def levels(self) -> dict[int, Floats]:
        return {
            column: np.arange(width, dtype=float) for column, width in enumerate(self.widths) if width > 1
        }

    @cached_property
    def vectors(self) -> np.ndarray:
        """Every discrete action, as the learners encode it."""
        return self.spaces.choices.one_hot(np.array(list(np.ndindex(*self.spaces.action_groups))))

    @cached_property
    def _flat_actions(self) -> np.ndarray:
        action = self.spaces.action
        return np.array(
            [kinds.flatten(action, each) for each in self.spaces.decode(self.vectors)], np.float32
        )

    def states(self, observations: np.ndarray) -> Floats:
        parts = np.split(observations, np.cumsum(self.widths)[:-1], axis=1)
        return np.array([part.argmax(1) if part.shape[1] > 1 else part[:, 0] for part in parts], float).T

    def observations(self, states: Floats) -> np.ndarray:
        if not self.levels:
            return states.astype(np.float32)
        parts = [
            states[:, [at]] == self.levels[at] if at in self.levels else states[:, [at]]
            for at in range(len(self.widths))
        ]
        return np.hstack(parts, dtype=np.float32)

    def actions(self, vectors: np.ndarray) -> Floats:
        """A discrete action's number, or a continuous one in the environment's units."""
        if self.spaces.discrete:
            return (vectors @ self.vectors.T).argmax(axis=1)[:, None].astype(float)
        centre, reach = self.spaces.centre_and_reach
        return centre + reach * vectors.astype(float)

    def encoded(self, actions: Floats) -> np.ndarray:
        return (
            self.vectors[actions[:, 0].astype(int)] if self.spaces.discrete else self.spaces.encode(actions)
        )

    def tensors(self, states: Floats, actions: Floats) -> tuple[Tensor, Tensor]:
        """What a reward's graph takes."""
        flat = self._flat_actions[actions[:, 0].astype(int)] if self.spaces.discrete else actions
        seen, taken = (np.array(part, np.float32, order="C") for part in (self.observations(states), flat))
        return torch.from_numpy(seen), torch.from_numpy(taken)

    def recorded(self, demos: Demonstrations) -> Transitions:
        """The actions are NaN if the recording has none."""
        parts = []
        for episode in demos.episodes:
            states, last = self.states(episode.observations), np.arange(len(episode)) == len(episode) - 1
            following = np.where(last[:, None] & (not episode.last_observation_known), np.nan, states[1:])
            actions = np.full((len(last), 1), np.nan)
            if episode.actions is not None:
                actions = self.actions(self.spaces.encode(episode.actions))
            parts.append((states[:-1], actions, following, last & episode.terminated))
        return Transitions(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class RewardUtility:
    """A reward as the estimator calls it. Without `whole`, only its features."""

    weights: Weights
    arrays: Arrays
    whole: bool = True

    @property
    def is_linear(self) -> bool:
        return self.weights.is_linear

    def __call__(self, states: Floats, actions: Floats, theta: Floats) -> tuple[Floats, Floats]:
        rows = self.arrays.tensors(states, actions)
        if self.whole:
            features, known = self.weights.expansion(*rows, theta)
        else:
            features, known = self.weights.features(*rows), np.zeros(len(states))
        if not (np.isfinite(features).all() and np.isfinite(known).all()):
            (row, column), labels = np.argwhere(~np.isfinite(np.c_[features, known]))[0], self.weights.labels
            name = f"The feature {labels[column]}" if column < len(labels) else "The reward"
            state, action = (
                np.array2string(each[row], precision=3, threshold=12) for each in (states, actions)
            )
            raise InputError(
                f"{name} is not finite at the observation {state} and the action {action}. It must be, also "
                "a little beyond the recorded ones: clamp its inputs."
            )
        return features.astype(float), known
