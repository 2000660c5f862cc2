"""Whether a frozen reward can be trusted, judged without the true one.

A new agent that has only the reward should come to behave as the demonstrations do. If it does not, what the
reward pays it tells why.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from mlirl._core.spaces import mean_and_scale
from mlirl.demos import Demonstrations, Episode
from mlirl.rewards import Reward

ROWS = 1500
LEAST_VARIANCE, NEGLIGIBLE_DISTANCE = 0.02, 0.3
# Shares of the way from a random agent to the demonstrations. An agent that is paid less than the first has
# not reached them. One that behaves otherwise is stuck too, unless it is paid the second.
LEAST_PAY, FULL_PAY, LEAST_LIKENESS = 0.7, 0.9, 0.5
# Another gait is unlike the demonstrations too, so less likeness will do where straying can be judged.
MOST_STRAYING, LEAST_LIKENESS_NEARBY = 0.25, 0.2
# Where a random agent is itself near the demonstrations, a share of its distance would magnify noise.
LEAST_RANDOM_DISTANCE = 0.3
LEAST_REACH = 0.75

_NO_PREFERENCE = (
    "The reward pays a random agent as much as the demonstrations. Learn it for more steps, or from more "
    "episodes, and check that they come from this environment."
)
_STUCK = (
    "The new agent is stuck: the reward prefers the demonstrations, and pays it only {pay:.0%} of their lead "
    "over a random agent. That is no evidence against the reward. Retrain for more steps, or with "
    "replay_demos=true. In a weaker body, the expert's reward may be out of reach."
)
_STOPS = (
    "The new agent is stuck: it gets only {reach:.0%} of the demonstrations' way, and the reward pays it "
    "less. That is no evidence against the reward. Retrain for more steps, or with replay_demos=true."
)
_EXPLOITED = (
    "The reward is exploited: the new agent is paid {pay:.0%} of the demonstrations' lead over a random "
    "agent, but its behaviour is only {likeness:.0%} like theirs. Learn the reward for more steps, so that "
    "it meets this behaviour, or from more episodes."
)
_PAID_EARLY = (
    "The reward is exploited: the new agent is paid {pay:.0%} of the demonstrations' lead over a random "
    "agent, but gets only {reach:.0%} of their way. Learn the reward for more steps, so that it meets this "
    "behaviour, or from more episodes."
)
_STRAYS = (
    "The reward is exploited: the new agent is paid {pay:.0%} of the demonstrations' lead over a random "
    "agent, but goes where they never do, {straying:.0%} as far as a random agent. It may cut through "
    "something that they avoid. Learn the reward for more steps, so that it meets this behaviour."
)
_TRUSTED = (
    "The new agent's behaviour is {likeness:.0%} like the demonstrations, and it is paid {pay:.0%} of their "
    "lead over a random agent."
)


class _Steps(NamedTuple):
    """States spread evenly over time. After a termination the last one repeats, marked as `ended`."""

    observations: np.ndarray
    ended: np.ndarray
    episode: np.ndarray


def check_reward(
    reward: Reward, gamma: float, shown: Demonstrations, agent: Demonstrations, random: Demonstrations
) -> dict[str, Any]:
    """The `reward_check` of result.json. The episodes' own rewards are not read."""
    groups = {"demonstrations": shown, "agent": agent, "random": random}
    horizon = max(len(episode) for group in groups.values() for episode in group.episodes)
    paid = {
        name: float(np.mean([_pay(reward, gamma, episode, horizon) for episode in group.episodes]))
        for name, group in groups.items()
    }
    lead = paid["demonstrations"] - paid["random"]
    pay = (paid["agent"] - paid["random"]) / lead if lead > 0 else None
    sides = _whitened(*(_spread(group, horizon) for group in groups.values()))
    likeness, straying = _likeness(*sides), _straying(*sides)
    unlike = likeness < (LEAST_LIKENESS if straying is None else LEAST_LIKENESS_NEARBY)
    strays = straying is not None and straying > MOST_STRAYING
    reach = _reach(reward, shown, agent) if reward.has_potential else None
    short = reach is not None and reach < LEAST_REACH
    if pay is None:
        verdict, reason = "no_slope", _NO_PREFERENCE
    elif pay < (FULL_PAY if unlike or strays else LEAST_PAY):
        verdict, reason = "stuck", _STUCK
    elif short and pay < FULL_PAY:
        verdict, reason = "stuck", _STOPS
    elif unlike or strays:
        verdict, reason = "exploited", _EXPLOITED if unlike else _STRAYS
    elif short:
        verdict, reason = "exploited", _PAID_EARLY
    else:
        verdict, reason = "trusted", _TRUSTED
    figures = {"pay_share": pay, "likeness": likeness, "straying": straying, "reach": reach, "paid": paid}
    reason = reason.format(pay=pay, likeness=max(likeness, 0), straying=straying, reach=max(reach or 0, 0))
    return {"trusted": verdict == "trusted", "verdict": verdict, "reason": reason, **figures}


def _pay(reward: Reward, gamma: float, episode: Episode, horizon: int) -> float:
    """The mean reward a step. A termination is followed by its own reward up to the horizon."""
    steps = reward(episode.observations[:-1], episode.actions)
    if not episode.terminated:
        return float(steps.mean())
    after = reward.ending(episode.observations[-1]) * (1 - gamma) / gamma if gamma else 0.0
    return float(steps.sum() + after * (horizon - len(steps))) / horizon


def _reach(reward: Reward, *groups: Demonstrations) -> float:
    """How far along the way the agent gets. Waiting beside an object is paid well, and looks demonstrated."""
    shown, agent = (
        np.mean([reward.progress(episode.observations).max() for episode in group.episodes])
        for group in groups
    )
    return float(1 + agent - shown)


def _spread(group: Demonstrations, horizon: int) -> _Steps:
    rng, rows = np.random.default_rng(0), []
    for number in (row * len(group.episodes) // ROWS for row in range(ROWS)):
        episode = group.episodes[number]
        step = int(rng.integers(horizon if episode.terminated else len(episode)))
        rows.append((episode.observations[min(step, len(episode))], step >= len(episode), number))
    return _Steps(*map(np.array, zip(*rows, strict=True)))


def _moving(steps: _Steps) -> np.ndarray:
    """Repeats of a last state would make the least difference between two ends seem vast."""
    return ~steps.ended if (~steps.ended).sum() > steps.observations.shape[1] else np.ones_like(steps.ended)


def _whitened(shown: _Steps, agent: _Steps, random: _Steps) -> list[_Steps]:
    """By the demonstrations, so that what they hold steady counts most, such as a hand's gap to its goal."""
    sides = shown, agent, random
    mean, scale = mean_and_scale(np.concatenate([shown.observations, random.observations]))
    points = [np.column_stack([(side.observations - mean) / scale, 2 * side.ended]) for side in sides]
    variances, axes = np.linalg.eigh(np.cov(points[0][_moving(shown)].T))
    axes = axes / np.sqrt(variances + LEAST_VARIANCE)
    return [side._replace(observations=part @ axes) for side, part in zip(sides, points, strict=True)]


def _likeness(shown: _Steps, agent: _Steps, random: _Steps) -> float:
    """1 less the agent's distance from the demonstrations, as a share of a random agent's.

    It is an energy distance on logarithms, which weighs near and far alike.
    """

    def apart(first: _Steps, second: _Steps) -> float:
        distances = np.log(cdist(first.observations, second.observations) + NEGLIGIBLE_DISTANCE)
        # Steps of one episode are near each other, which would count against a side with few episodes.
        others = first.episode[:, None] != second.episode
        return float(distances[others].mean() if first is second and others.any() else distances.mean())

    among_shown = apart(shown, shown)
    near, far = (2 * apart(shown, side) - among_shown - apart(side, side) for side in (agent, random))
    return min(1.0, 1 - near / max(far, LEAST_RANDOM_DISTANCE))


def _straying(shown: _Steps, agent: _Steps, random: _Steps) -> float | None:
    """The agent's mean distance to the nearest demonstrated state, as a share of a random agent's.

    Likeness hardly feels a short cut that takes a few steps. Both distances count only beyond the one that a
    demonstration has to the others, so a single episode gives no figure.
    """
    others = shown.episode[:, None] != shown.episode
    if not others.any():
        return None
    usual = cdist(shown.observations, shown.observations).min(1, where=others, initial=np.inf).mean()
    near, far = (cdist(side.observations, shown.observations).min(1).mean() for side in (agent, random))
    # A random agent may itself keep to the demonstrated states.
    return float(max(0, near - usual) / max(far - usual, usual, NEGLIGIBLE_DISTANCE))
