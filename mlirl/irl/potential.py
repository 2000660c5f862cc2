"""Fits the shaping potential to the demonstrations, once learning is over.

No potential changes what is best (Ng, Harada and Russell 1999), so it is free to be steeper than the true
value. A Gaussian holds relations such as hand less object exactly, and keeps a slope where no agent has been.
"""

import numpy as np
from scipy.linalg import eigh

from mlirl._core.spaces import mean_and_scale
from mlirl.irl.terms import beyond_chance
from mlirl.rewards.network import RewardNetwork
from mlirl.rewards.potential import NEAR, Potential, distances, progress_near, ratings
from mlirl.sac.replay import Replay

PHASES, RANK, MOST_ROWS = 16, 16, 20_000
OVERLAP = 1.0  # a phase's deviation in progress, in phases
# Straying costs less where the demonstrations scatter. Otherwise posture would pay more than getting on.
MOST_COST, OWN_COST = 0.5, 0.135
LEAST_SPREAD = 0.1  # of a phase, in standardised inputs
LEAST_CONTRAST = 1.5  # by which other states must be further than a phase's own along an axis
# An episode strays from the others in a phase if it lies so many widths of their middle 70% beyond that.
FENCE = 1.5
# A heading is fitted over this much of the way behind its phase. A gain above 1 makes skipping ahead a loss.
HINDSIGHT, RIDGE, HEADING_GAIN = 0.3, 0.02, 2.0
LEAST_HARDNESS = 0.4  # of the hardest input's, so that the approach keeps phases of its own
MOST_DISTURBANCE = 3.0  # the agent's spread in an input over the expert's
# An episode's path over that of the phases. A gait goes round and round.
MOST_WINDING = 100.0
MOST_WAVERING = 0.5  # the expert's deviation along a gait's ramp, over its length
STEEPNESS = 3.0  # over a true value's, so that the estimate's own bumps do not hold a new agent back
# No Gaussian holds a ring, or the precision of a goal. The estimate does, near its top.
SUCCESS_SHARE, SHARPNESS = 1 / 3, 8.0
# The estimate is too smooth to tell the goal from much else, so a success must also be far along the way.
SHORTFALL = 0.6  # in costs of straying


def fit_potential(estimate: RewardNetwork, expert: Replay, agent: Replay) -> Potential | None:
    """In the units of the estimate's returns. None if it is constant, or the demonstrations lead nowhere."""
    if not len(agent) or not estimate.gamma:
        return None
    rows, random, own = expert[expert.latest()], agent.earliest(), agent[_evenly(agent.latest())]
    mean, scale = mean_and_scale(rows.observations, random.observations)
    # What the agent upsets and the expert leaves alone tells no progress, and would keep a new agent away.
    kept = own.observations.std(0, float) < MOST_DISTURBANCE * rows.next_observations.std(0, float)
    weights = kept / scale.astype(float)
    moves, chance = (np.abs(side.next_observations - side.observations) * weights for side in (rows, random))
    # What a random agent hardly moves, such as a door, is the hard part of the way, and counts most.
    hardness = moves.mean(0) / (moves.mean(0) + chance.mean(0) + 1e-12)
    hardness = np.maximum(hardness, LEAST_HARDNESS * hardness.max())
    lengths, efforts = (np.linalg.norm(part, axis=1) for part in (moves, moves * hardness))
    at, steps = _evenly(np.arange(len(lengths))), expert.episode_steps()
    shown, others = ((seen - mean) * weights for seen in (rows.next_observations[at], random.observations))
    along = path_shares(efforts, steps)[at]
    members = _members(shown[:, moves.any(0)], along, np.cumsum(steps == 0)[at])
    centres, axes = _phases(shown, members, others)
    sides = expert[expert.latest()[at]], random, own
    low, top = _levels(*(estimate.score(side._replace(terminated=0 * side.terminated)) for side in sides))
    if not top > low:
        return None
    episodes = (steps == 0).sum()
    if lengths.sum() / episodes > MOST_WINDING * np.linalg.norm(np.diff(centres, axis=0), axis=1).sum():
        return _ramp(rows.observations, random.observations, scale, (top - low) / (1 - estimate.gamma))
    typical = members[np.rint(along * (PHASES - 1)).astype(int), np.arange(len(at))] > 0
    headings = weights * hardness * _headings(shown * hardness, along, efforts[at] * typical)
    scatter = np.log1p(np.median(distances(shown, centres, axes).min(0)) / NEAR)
    cost = np.array(OWN_COST / max(scatter, OWN_COST / MOST_COST))
    centres, axes = mean + centres * scale, weights[:, None] * axes
    way = centres, axes, headings, cost

    poor, good = _levels(*(ratings(estimate, side.observations) for side in sides))
    # Hardly a state may be worth less than a failure, and none more than a success that ends the episode.
    worst = np.quantile(progress_near(own.observations, *way), 0.01)
    usual, best = np.quantile(progress_near(sides[0].next_observations, *way), [0.75, 1])
    if not best > worst:
        return None
    rise = (top - low) * (STEEPNESS if estimate.ending is None else 1)
    slope = (1 - SUCCESS_SHARE) * rise / (best - worst)
    parts = np.array([low - slope * worst, slope, SUCCESS_SHARE * rise]) / (1 - estimate.gamma)
    peak = np.array([[good, usual], [(good - poor) / SHARPNESS or 1.0, SHORTFALL * cost]])
    return Potential(centres, axes, peak, parts, headings, cost)


def _ramp(shown: np.ndarray, random: np.ndarray, scale: np.ndarray, returns: float) -> Potential | None:
    """For a gait: from a random agent's mean to the expert's, in the inputs that chance does not hold.

    The estimate may be flat around a shuffle that the run never tried, and a new agent would settle there.
    """
    centres = np.array([random.mean(0, float), shown.mean(0, float)])
    gap = centres[1] - centres[0]
    heading = beyond_chance(shown, random, scale) * gap / scale**2
    if not (shown @ heading).std() < MOST_WAVERING * (length := gap @ heading):
        return None
    axes, parts = np.zeros((*centres.shape, 0)), np.array([0, returns, 0])
    return Potential(centres, axes, np.ones((2, 2)), parts, np.tile(heading / length, (2, 1)), np.zeros(()))


def _levels(expert: np.ndarray, random: np.ndarray, agent: np.ndarray) -> tuple[float, float]:
    """What an untrained agent's steps get, and a usual step of the expert's."""
    top = float(np.median(expert))
    return min(float(random.mean()), top - float(agent.std())), top


def path_shares(lengths: np.ndarray, episode_steps: np.ndarray) -> np.ndarray:
    """The share of its episode's path that lies behind each step. A pause adds nothing."""
    covered = map(np.cumsum, np.split(lengths, np.flatnonzero(episode_steps == 0)[1:]))
    return np.concatenate([(part + 1e-12) / (part[-1] + 1e-12) for part in covered])


def _members(shown: np.ndarray, along: np.ndarray, episodes: np.ndarray) -> np.ndarray:
    """Each step's weight in each phase. Episodes count alike, however long they pause there.

    One that strays is left out: a failure also gets to the end of its own path, and would pass for the goal.
    """
    _, firsts, episodes = np.unique(episodes, return_index=True, return_inverse=True)
    members = np.exp(-0.5 * ((along - np.linspace(0, 1, PHASES)[:, None]) * PHASES / OVERLAP) ** 2) + 1e-30
    for weights in members:
        totals = np.add.reduceat(weights, firsts)
        means = np.add.reduceat(weights[:, None] * shown, firsts) / totals[:, None]
        low, high = np.quantile(means, [0.15, 0.85], axis=0)
        beyond = (np.maximum(low - means, means - high) / (high - low + 3 * LEAST_SPREAD)).max(1, initial=0)
        # An episode that skips the phase in one step hardly counts in it.
        weights *= ((beyond <= max(FENCE, np.median(beyond))) / (totals + 0.1))[episodes]
    return members


def _phases(shown: np.ndarray, members: np.ndarray, random: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each phase's mean, and the axes that best tell it from the other phases and a random agent."""
    centres, axes = [], []
    means, spreads = zip(*((side.mean(0), _covariance(side)) for side in (shown, random)), strict=True)
    for weights in members:
        centre = np.average(shown, 0, weights)
        within = _covariance(shown, weights) + LEAST_SPREAD**2 * np.eye(len(centre))
        gaps = np.array(means) - centre
        ratios, directions = eigh((sum(spreads) + gaps.T @ gaps) / 2, within)
        telling = 1 - LEAST_CONTRAST / np.sqrt(np.maximum(ratios, LEAST_CONTRAST**2))
        centres.append(centre)
        axes.append((directions * telling)[:, -RANK:])
    return np.array(centres), np.array(axes)


def _headings(shown: np.ndarray, along: np.ndarray, efforts: np.ndarray) -> np.ndarray:
    """For each phase, a ridge regression of progress on the inputs, over the way that leads to it.

    Among many inputs, lagging adds little to a distance. A state would then pass for a much later one.
    """
    headings = []
    for gaps in along - np.linspace(0, 1, PHASES)[:, None]:
        weights = efforts * np.exp(-0.5 * (gaps / np.where(gaps < 0, HINDSIGHT, OVERLAP / PHASES)) ** 2)
        both = _covariance(np.column_stack([shown, gaps]), weights + 1e-30)
        ridge = (RIDGE * np.trace(both[:-1, :-1]) + 1e-12) * np.eye(shown.shape[1])
        headings.append(np.linalg.solve(both[:-1, :-1] + ridge, both[:-1, -1]))
    return HEADING_GAIN * np.array(headings)


def _covariance(rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    return np.atleast_2d(np.cov(rows, rowvar=False, ddof=0, aweights=weights))


def _evenly(places: np.ndarray) -> np.ndarray:
    return places[np.linspace(0, len(places) - 1, min(len(places), MOST_ROWS)).astype(int)]
