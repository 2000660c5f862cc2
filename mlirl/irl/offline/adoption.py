"""Logged episodes that join the demonstrations.

A short demonstration says what the task is, but not how to go on, how to recover, or what to do elsewhere.
A log often does, in its better episodes, and the learned reward tells which those are.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from mlirl._core.spaces import Spaces, mean_and_scale
from mlirl.demos import Demonstrations, Episode
from mlirl.irl.refitting import stretch
from mlirl.sac.replay import Replay

LONGEST_EPISODE = 1000  # A log may be one endless recording, which is then judged in stretches.
POOR_QUANTILE = 0.1
LEAST_PAY = 0.7  # of the way from the log's poor episodes to the demonstrations
LEAST_AGREEMENT = 0.5
DEMONSTRATED_SHARE = 0.25  # of the steps, once episodes have joined
NEIGHBOURS = 10
TRIED_ROWS, SEARCHED_ROWS = 200, 10_000


class Adoption:
    """`chosen` marks which of the log's `episodes` count as demonstrations at present."""

    def __init__(self, demos: Demonstrations, log: Demonstrations, spaces: Spaces, gamma: float) -> None:
        self.demos, self.gamma = demos, gamma
        self.shown, self.log = Replay.of(demos, spaces), Replay.of(log, spaces)
        self.episodes = [
            stretch(episode, start, min(start + LONGEST_EPISODE, len(episode)))
            for episode in log.episodes
            for start in range(0, len(episode), LONGEST_EPISODE)
        ]
        self.lengths = np.array([*map(len, self.episodes)])
        self.chosen = np.zeros(len(self.episodes), bool)

    def choose(self, score: Callable[[Replay], np.ndarray], share: float) -> None:
        """The best-paid episodes, up to `share` of the log, if they are paid and act as the expert does."""
        pay = self._pay(self.episodes, score(self.log))
        demonstrated = self._pay(self.demos.episodes, score(self.shown)).mean()
        poor = np.quantile(np.repeat(pay, self.lengths), POOR_QUANTILE)
        order = np.argsort(-pay, kind="stable")
        self.chosen = np.zeros(len(pay), bool)
        self.chosen[order[np.cumsum(self.lengths[order]) <= share * len(self.log)]] = True
        self.chosen &= pay > poor + LEAST_PAY * max(demonstrated - poor, 0)
        self.chosen &= agreement(self.shown, self.log, self.places(chosen=True)) > LEAST_AGREEMENT

    def _pay(self, episodes: Sequence[Episode], rewards: np.ndarray) -> np.ndarray:
        """Each episode's reward for one step. A termination stands for the unpaid steps after it."""
        lengths = np.array([*map(len, episodes)])
        absorbed = self.gamma / (1 - self.gamma) * np.array([episode.terminated for episode in episodes])
        return np.add.reduceat(rewards, lengths.cumsum() - lengths, dtype=float) / (lengths + absorbed)

    def places(self, chosen: bool) -> np.ndarray:
        """Of the log's rows that are chosen, or of those that are not."""
        return np.flatnonzero(np.repeat(self.chosen, self.lengths) == chosen)

    def joined(self) -> Demonstrations:
        """The chosen episodes, and the demonstrations so many times that they keep a say."""
        adopted = [self.episodes[number] for number in np.flatnonzero(self.chosen)]
        if not self.shown.end_rate():
            # An end is then a failure, and the steps that led to it are no example.
            kept = [len(episode) - episode.terminated * round(1 / (1 - self.gamma)) for episode in adopted]
            adopted = [
                stretch(whole, 0, steps) for whole, steps in zip(adopted, kept, strict=True) if steps > 0
            ]
        repeats = sum(map(len, adopted)) / self.demos.steps * DEMONSTRATED_SHARE / (1 - DEMONSTRATED_SHARE)
        return replace(self.demos, episodes=[*self.demos.episodes] * max(1, round(repeats)) + adopted)


def agreement(demos: Replay, log: Replay, places: np.ndarray) -> float:
    """The share of the demonstrated actions' variance that the nearest of these logged rows explain.

    The best of a random agent's episodes are lucky, not skilled, and explain none.
    """
    if len(places) < NEIGHBOURS:
        return 0.0
    shown, logged = demos[_spaced(demos.latest(), TRIED_ROWS)], log[_spaced(places, SEARCHED_ROWS)]
    mean, scale = mean_and_scale(shown.observations, logged.observations)
    here, there = (torch.tensor((rows.observations - mean) / scale) for rows in (shown, logged))
    apart = torch.cdist(here, there)
    guesses = logged.actions[apart.topk(NEIGHBOURS, largest=False).indices.numpy()].mean(1)
    error, variance = np.square(guesses - shown.actions).mean(), shown.actions.var(0).mean()
    return float(1 - error / variance) if error < variance else 0.0


def _spaced(places: np.ndarray, most: int) -> np.ndarray:
    return places[np.linspace(0, len(places) - 1, min(most, len(places))).astype(int)]
