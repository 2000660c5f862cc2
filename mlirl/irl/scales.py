"""The scale of the reward's inputs, from the expert and the untrained agent together."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlirl._core.spaces import mean_and_scale
from mlirl.irl.terms import Term
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.replay import Replay

DRIFT_STEPS = 100
LARGEST_GAP = 2.0
LEAST_VARIANCE = 0.02


class InputScales(Term):
    """Follows the agent's first `steps`, then holds.

    The `kind` "pooled" weighs both sides equally, "standardized" takes the expert's, and "drift" is below.
    """

    def __init__(self, network: RewardNetwork, kind: str, steps: int) -> None:
        super().__init__(network)
        self.kind, self.steps, self.settled = kind, steps, False

    def look(self, expert: Replay, agent: Replay) -> None:
        if self.settled:
            return
        self.settled = agent.added >= self.steps
        shown, own = expert.split(expert.rows).observations, agent[agent.latest()].observations
        if self.kind == "pooled":
            evenly = (side[np.linspace(0, len(side) - 1, 2000).astype(int)] for side in (shown, own))
            shown = np.concatenate(list(evenly))
        mean, scale = mean_and_scale(shown, own)
        if self.kind == "pooled":
            # Pooled, no gap exceeds 2. An input that the expert takes far beyond chance gets a finer scale.
            scale = scale * np.sqrt(np.clip(own.std(0) / scale, 1 / 16, 1))
        if self.kind == "drift":
            scale = drift_scale(shown, own, scale)
        self.network.mean.copy_(torch.tensor(mean))
        self.network.scale.copy_(torch.tensor(scale))

    def state(self) -> dict[str, Any]:
        return {"scales_settled": self.settled}

    def restore(self, state: dict[str, Any]) -> None:
        self.settled = state.get("scales_settled", True)


def drift_scale(shown: np.ndarray, random: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Units in which a gap between the two sides' means shows how hard it is to close by chance.

    A random agent holds a posture for a while without trying, but never a speed. So the unit is how far its
    mean over a hundred steps strays. All units then grow alike, until the largest gap is `LARGEST_GAP`.
    """
    stretches = np.array_split(random, max(2, len(random) // DRIFT_STEPS))
    strays = np.maximum(np.std([part.mean(0) for part in stretches if len(part)], 0), 0.01 * spread)
    largest = (np.abs(shown.mean(0) - random.mean(0)) / strays).max()
    # An input that is noisy from step to step must not drown the others.
    return np.maximum(strays * largest / LARGEST_GAP, spread / LARGEST_GAP)


def grain(rows: Tensor) -> Tensor:
    """A matrix that shrinks the combinations of inputs which these rows hold steady, such as hand less goal.

    It is the root of their correlations, and stretches nothing.
    """
    units = (rows - rows[0]).double()  # so that a constant input is exactly 0
    units = ((units - units.mean(0)) / units.std(0, correction=0).clamp(min=1e-30)).float()
    variances, axes = torch.linalg.eigh((units.T @ units / len(units)).fill_diagonal_(1))
    return axes * variances.clamp(LEAST_VARIANCE, 1).sqrt() @ axes.T
