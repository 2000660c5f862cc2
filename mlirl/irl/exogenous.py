"""Exogenous inputs, such as a goal or the weather: no choice of the agent changes them."""

import sys
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from mlirl._core.transitions import Transitions
from mlirl.irl.terms import Sample, Term
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.replay import Replay

TWIN_SHARE = 0.25
CROSSED_SHARE = 0.25
LOOK_EVERY = 1000
FEWEST_TWIN_STEPS = 100


class MatchExogenous(Term):
    """Gives the agent's rows the expert's nearest values of those inputs.

    The likelihood compares trajectories from the same start and with the same luck. Otherwise the easiest way
    to know the expert is by the few goals that it was given. A share of the rows are the expert's own under
    another episode's values. They stand for an agent that has the skill and ignores the goal, which a run
    that clones the expert never shows.
    """

    def __init__(self, network: RewardNetwork) -> None:
        super().__init__(network)
        self._fixed: np.ndarray | None = None
        self._drifting: np.ndarray | None = None
        self._looked = 0

    def assume(self, drifting: np.ndarray) -> None:
        """For an agent that has no twins to tell which inputs drift by themselves."""
        self._drifting, self._looked = drifting, sys.maxsize

    def look(self, expert: Replay, agent: Replay) -> None:
        if self._fixed is None:
            self._fixed = _unchanged(expert.split(expert.rows))
        if agent.added < self._looked + LOOK_EVERY:
            return
        self._looked = agent.added
        if self._drifting is not None and not self._drifting.any():
            return
        if (untouched := same_in_twins(agent)) is not None:
            if self._drifting is None:
                self._drifting = ~self._fixed & moves_alike(expert, agent)
            self._drifting = self._drifting & untouched

    def revise(self, expert: Sample, agent: Sample) -> Sample:
        assert self._fixed is not None
        self._fixed = self._fixed & _unchanged(agent.rows)
        columns = np.flatnonzero(self._fixed if self._drifting is None else self._fixed | self._drifting)
        if not len(columns) or len(expert.inputs) != len(agent.inputs):
            return agent
        apart = torch.cdist(expert.inputs[:, columns], agent.inputs[:, columns]).square()
        order = linear_sum_assignment(apart.numpy())[1]
        inputs, rows = agent.inputs[order], Transitions(*(column[order] for column in agent.rows))
        values = expert.inputs[:, columns]
        if (values != values[0]).any():
            # The expert's rows are drawn at random, so each one's successor is from any episode.
            crossed = int(CROSSED_SHARE * len(inputs))
            inputs[:crossed] = expert.inputs[1 : crossed + 1]
            for own, shown in zip(rows, expert.rows, strict=True):
                own[:crossed] = shown[1 : crossed + 1]
        inputs[:, columns] = values
        return Sample(rows, inputs, agent.absorbed)

    def state(self) -> dict[str, Any]:
        return {"fixed_inputs": self._fixed, "drifting_inputs": self._drifting, "twins_seen": self._looked}

    def restore(self, state: dict[str, Any]) -> None:
        self._fixed, self._drifting = state["fixed_inputs"], state["drifting_inputs"]
        self._looked = state["twins_seen"]


def _unchanged(rows: Transitions) -> np.ndarray:
    return (rows.observations == rows.next_observations).all(0)


def same_in_twins(agent: Replay) -> np.ndarray | None:
    """The inputs that never differ between an episode and its twin, or None if there are too few twins.

    A twin repeats the seed of the episode before it, with other actions (`Simulator.twin_share`).
    """
    places, starts = agent.by_episode(), np.flatnonzero(agent.episode_steps() == 0)
    lengths, first = np.diff(starts, append=len(places)), agent[places[starts]].observations
    pairs = np.flatnonzero((first[:-1] == first[1:]).all(1))
    shared = np.minimum(lengths[pairs], lengths[pairs + 1])
    if shared.sum() < FEWEST_TWIN_STEPS:
        return None
    steps = np.concatenate([np.arange(length) for length in shared])
    one, other = (agent[places[np.repeat(starts[at], shared) + steps]] for at in (pairs, pairs + 1))
    return (one.next_observations == other.next_observations).all(0)


def moves_alike(expert: Replay, agent: Replay) -> np.ndarray:
    """The inputs that take no step for the expert unlike those that they take for the agent.

    A battery runs down alike in twins until an agent finds the charger, which the expert has.
    """
    sides = expert[expert.latest()], agent[agent.latest()]
    shown, own = (rows.next_observations - rows.observations for rows in sides)
    low, high = own.min(0), own.max(0)
    margin = (high - low) / 2 + 1e-3 * np.abs(high)
    return ((low - margin <= shown) & (shown <= high + margin)).all(0)
