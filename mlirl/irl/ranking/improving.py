"""Episodes made better than they were, by moving their states up a reward that was fitted to a ranking."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from mlirl.demos import Demonstrations, Episode
from mlirl.rewards.network import RewardNetwork

KNOWN_ROWS, BLOCK_ROWS = 2000, 512
# The shares of the known states that show the directions in which a place varies, and where its middle is.
AROUND, NEAREST = 0.05, 0.015
# In standardised units: the longest way is 2, and a direction with this variance is half open.
STRIDES, STRIDE, HALF_OPEN = 40, 0.05, 0.1


class Improver:
    """Whole numbers stay as they are, and so do inputs that no step changes, such as a goal."""

    def __init__(self, judge: RewardNetwork, demos: Demonstrations) -> None:
        states = np.concatenate([episode.observations for episode in demos.episodes])
        moves = np.any([np.ptp(episode.observations, axis=0) > 0 for episode in demos.episodes], 0)
        self.judge, self.free = judge, torch.tensor(moves & (states % 1 != 0).any(0))
        self.known = judge.standardize(states[:: -(-len(states) // KNOWN_ROWS)])

    def __call__(self, episode: Episode, gain: float, ceiling: float) -> Episode:
        """Each state's reward rises by `gain`, but not past `ceiling`. A termination stays where it was."""
        judge, moved = self.judge, episode.observations.copy()
        start = judge.standardize(moved[: len(moved) - episode.terminated])
        aims = (judge(start) + gain).clamp(max=ceiling + judge.absorbing.item())
        blocks = zip(start.split(BLOCK_ROWS), aims.split(BLOCK_ROWS), strict=True)
        way = torch.cat([self._climb(*block) for block in blocks]) - start
        moved[: len(way)] += (way * judge.scale).numpy()
        return replace(episode, observations=moved)

    def _climb(self, points: Tensor, aims: Tensor) -> Tensor:
        # A ranking says nothing of a direction in which no episodes differ, whatever the judge's slope there.
        around = self._neighbours(points, AROUND)
        offsets = (around - around.mean(1, keepdim=True)) * self.free
        spreads = offsets.mT @ offsets / around.shape[1]
        openings = torch.linalg.solve(spreads + HALF_OPEN * torch.eye(len(self.free)), spreads)
        for _ in range(STRIDES):
            values, slopes = self._values_and_slopes(points)
            uphill = normalize((openings @ slopes[..., None])[..., 0])
            strides = (aims - values) / (uphill * slopes).sum(1).clamp(min=1e-12)
            points = points + strides.clamp(0, STRIDE)[:, None] * uphill
        # Mistakes scatter, and intentions do not: across the slope, a state joins those nearest to it.
        pull = (self._neighbours(points, NEAREST).mean(1) - points) * self.free
        return points + pull - uphill * (uphill * pull).sum(1, keepdim=True)

    def _values_and_slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        points = points.clone().requires_grad_()
        values = self.judge(points)
        return values.detach(), torch.autograd.grad(values.sum(), points)[0]

    def _neighbours(self, points: Tensor, share: float) -> Tensor:
        count = int(np.ceil(share * len(self.known)))
        return self.known[torch.cdist(points, self.known).topk(count, largest=False).indices]
