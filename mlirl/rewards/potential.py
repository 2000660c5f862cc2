"""The shaping potential: how far along the demonstrations a state is, and how the estimate rates it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import logsumexp

if TYPE_CHECKING:
    from mlirl.rewards.network import RewardNetwork

NEAR = 3.0  # Beyond it a distance costs its logarithm, so that there is a slope however far it is.
SOFTNESS = 0.03  # in units of the whole way


class Potential(NamedTuple):
    """Each phase of the way is a Gaussian. A gait has a ramp: two phases with a heading and no axes.

    Attributes:
        centres: (phases, inputs), in order from the start to the end.
        axes: (phases, inputs, rank). They take a difference from a centre to standard deviations.
        peak: (2, 2). The rating and the progress from which a state is a full success, and the fall in each
            that divides that by e.
        weights: Of a constant, the progress and the success.
        headings: (phases, inputs). They take a difference from a centre to a share of the way.
        cost: The share of the way that straying costs, for each factor of e in the distance.
    """

    centres: np.ndarray
    axes: np.ndarray
    peak: np.ndarray
    weights: np.ndarray
    headings: np.ndarray
    cost: np.ndarray

    @property
    def is_ramp(self) -> bool:
        return not self.axes.size

    def progress(self, observations: np.ndarray) -> np.ndarray:
        return progress_near(observations, self.centres, self.axes, self.headings, self.cost)

    def __call__(self, observations: np.ndarray, estimate: "RewardNetwork") -> np.ndarray:
        progress = self.progress(observations)
        measures = np.column_stack([ratings(estimate, observations), progress])
        success = np.exp((np.minimum(measures - self.peak[0], 0) / self.peak[1]).sum(1))
        return (self.weights[0] + self.weights[1] * progress + self.weights[2] * success).astype(np.float32)


def progress_near(
    observations: np.ndarray, centres: np.ndarray, axes: np.ndarray, headings: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """The best phase's share of the way, less how far behind it a state is and the cost of its distance."""
    shares = np.linspace(0, 1, len(centres))[:, None]
    behind = (centres * headings).sum(1, keepdims=True) - headings @ observations.T
    worth = shares - behind.clip(0, shares) - cost * np.log1p(distances(observations, centres, axes) / NEAR)
    return SOFTNESS * logsumexp(worth / SOFTNESS, 0)


def distances(observations: np.ndarray, centres: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(phases, rows), in each phase's standard deviations."""
    return np.linalg.norm(observations @ axes - centres[:, None] @ axes, axis=-1)


def ratings(estimate: "RewardNetwork", observations: np.ndarray) -> np.ndarray:
    """The estimate with a neutral action, since a potential may not read one."""
    neutral = np.zeros((len(observations), estimate.spaces.action_size), np.float32)
    return estimate.paid(estimate.outputs(observations, neutral)).detach().numpy()
