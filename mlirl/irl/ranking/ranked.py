"""What the likelihood is shown when the demonstrations are of mixed quality.

The likelihood takes its episodes to be the best there are, so it would pay for the poor ones and punish an
agent for outdoing the good ones. A judge is therefore fitted to the ranking alone. It picks the episodes to
follow, and moves their states a bounded way further in the direction in which episodes get better.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import kendalltau

from mlirl._core.spaces import Spaces
from mlirl.demos import Demonstrations, Episode
from mlirl.demos.ranking import Ranking
from mlirl.irl.ranking.improving import Improver
from mlirl.irl.ranking.preferences import Preferences
from mlirl.irl.refitting import fitted, stretch
from mlirl.irl.terms import GradientPenalty
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.replay import Replay
from mlirl.settings import Experiment, RewardForm, RewardSettings

log = logging.getLogger(__name__)

JUDGE_STEPS, JUDGE_PENALTY = 400, 0.001
# A judge can tell fewer episodes or segments apart by any accident, so it would show no true direction.
FEWEST_JUDGED = 8
FOLLOWED_SHARE = 0.25
# Even the best episodes have mistakes, and an agent that is held to their actions cannot outdo them.
CLONING_TRUST = 0.015
# If longer episodes are better as surely as this (Kendall's tau), an end is a failure in the best ones too.
FAILURE_TAU, FEWEST_ENDS, FAILING_SHARE = 0.8, 5, 0.1
LEAST_AGREEMENT = 0.7


class RankedDemonstrations:
    """`followed` are the episodes to imitate, and `aims` the same episodes made better.

    Both follow from the experiment's seed alone, so a checkpoint need not hold them.
    """

    def __init__(
        self, demos: Demonstrations, ranking: Ranking, spaces: Spaces, experiment: Experiment
    ) -> None:
        self.demos, self.ranking, self.settings = demos, ranking, experiment.recipe.reward
        if len(np.unique(ranking.sides.reshape(-1, 3), axis=0)) < FEWEST_JUDGED:
            self.best = _not_losing(ranking, len(demos))
            self.followed = self.aims = replace(demos, episodes=[demos.episodes[at] for at in self.best])
        else:
            self._follow(_fit_judge(demos, ranking, spaces, experiment))

    def _follow(self, judge: RewardNetwork) -> None:
        demos = self.demos
        merits = _merits(judge, demos)
        self.best = np.argsort(-merits, kind="stable")[: int(np.ceil(FOLLOWED_SHARE * len(demos)))]
        episodes = [demos.episodes[number] for number in self.best]
        if _ends_are_failures(demos, merits):
            episodes = [_before_failing(episode) for episode in episodes]
        self.followed = self.aims = replace(demos, episodes=episodes)
        if beyond := self.settings.extrapolation:
            aim, improve = float(merits.max() + beyond * np.ptp(merits)), Improver(judge, demos)
            gains = (aim - merits[self.best]).tolist()
            self.aims = replace(
                demos, episodes=[improve(*each, aim) for each in zip(episodes, gains, strict=True)]
            )

    def term(self, network: RewardNetwork, rng: np.random.Generator) -> Preferences:
        return Preferences(network, self.demos, self.ranking, self.settings.ranking, rng)

    def report(self, network: RewardNetwork) -> tuple[dict[str, Any], list[str]]:
        """The `ranking` of result.json, and any warning."""
        agreement = self.term(network, np.random.default_rng(0)).agreement()
        figures = {"pairs": len(self.ranking), "ties": int(self.ranking.tied.sum()), "agreement": agreement}
        warnings = [
            f"The reward orders only {agreement:.0%} of the ranked pairs as given. The ranking may "
            "contradict itself, be out of step with the episodes, or rest on what they do not record."
        ] * (agreement < LEAST_AGREEMENT)
        for warning in warnings:
            log.warning("%s", warning)
        return figures | {"followed": self.best.tolist()}, warnings


def _not_losing(ranking: Ranking, count: int) -> np.ndarray:
    """The episodes that win at least as often as they lose. Unranked ones are among them."""
    wins, losses = (np.bincount(side, minlength=count) for side in ranking.sides[~ranking.tied, :, 0].T)
    return np.flatnonzero(wins >= losses)


def _fit_judge(
    demos: Demonstrations, ranking: Ranking, spaces: Spaces, experiment: Experiment
) -> RewardNetwork:
    """A smooth reward on few inputs of the state, since a ranking holds few numbers. Its end is fitted."""
    rng, settings = np.random.default_rng([experiment.seed, 1]), RewardSettings(endings=False)
    states = np.concatenate([episode.observations for episode in demos.episodes])
    judge = RewardNetwork.initial(spaces, experiment.gamma, RewardForm(actions=False), settings, states, rng)
    preferences = Preferences(judge, demos, ranking, 1.0, rng)
    smoothness = GradientPenalty(judge, JUDGE_PENALTY, rng)
    return fitted(
        preferences, [smoothness], settings, rng, preferences.rows, preferences.rows, JUDGE_STEPS
    ).requires_grad_(False)


def _merits(judge: RewardNetwork, demos: Demonstrations) -> np.ndarray:
    """Each episode's mean reward over the longest one's time. After a termination it is paid 0."""
    rows, lengths = Replay.of(demos, judge.spaces), np.array([*map(len, demos.episodes)])
    sums = np.add.reduceat(judge.score(rows.split(rows.rows)), lengths.cumsum() - lengths, dtype=float)
    return sums / np.where([episode.terminated for episode in demos.episodes], lengths.max(), lengths)


def _ends_are_failures(demos: Demonstrations, merits: np.ndarray) -> bool:
    ended = [number for number, episode in enumerate(demos.episodes) if episode.terminated]
    lengths = [len(demos.episodes[number]) for number in ended]
    return len(ended) >= FEWEST_ENDS and bool(kendalltau(lengths, merits[ended])[0] > FAILURE_TAU)


def _before_failing(episode: Episode) -> Episode:
    return (
        stretch(episode, 0, max(1, int((1 - FAILING_SHARE) * len(episode))))
        if episode.terminated
        else episode
    )
