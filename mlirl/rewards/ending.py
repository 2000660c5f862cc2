"""What a termination is worth, where some ends are the task's goal and others are failures."""

import torch
from torch import Tensor, nn

WIDTH = 32
EXAMPLES = 32
# A miss is worth at most this share of a success, and half of that at this distance, in standardised units.
# That is about an expert's step: with more, a new agent settles for a crash that looks like a landing.
NEAR_MISS, REACH = 0.65, 0.7


class Ending(nn.Module):
    """The reward of each step after an end, from the last observation.

    `odds` is the log of how much oftener the expert ends so than the agent. An end that is the expert's at
    least half as often is worth the higher of `levels`, and one that never is the lower. A near miss lies
    between, or a new agent would never find the few ends that a precise expert shows.
    """

    def __init__(self, observation_size: int) -> None:
        super().__init__()
        hidden = nn.Linear(observation_size, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
        self.layers = nn.Sequential(*hidden, nn.Linear(WIDTH, 1))
        # Set, not fitted. They are parameters so that they are averaged and saved along with the weights.
        shapes = (2,), (), (observation_size,), (EXAMPLES, observation_size)
        self.levels, self.success, self.spread, self.examples = (
            nn.Parameter(torch.ones(shape), requires_grad=False) for shape in shapes
        )

    def offsets(self, standardized: Tensor) -> Tensor:
        """In the spread of the expert's own ends: a crash may differ very little from a landing."""
        return (standardized - self.examples.mean(0)) / self.spread

    def odds(self, offsets: Tensor) -> Tensor:
        return self.layers(offsets.asinh()).squeeze(-1)

    def match(self, standardized: Tensor) -> Tensor:
        """From 0 to 1. Its mean over the expert's ends is `success`, which is low if those are accidents."""
        return (2 * self.odds(self.offsets(standardized)).exp()).clamp(max=1) ** 2

    def forward(self, standardized: Tensor) -> Tensor:
        squares = (standardized[..., None, :] - self.examples).square().sum(-1).amin(-1)
        near = self.success * NEAR_MISS / (1 + squares / REACH**2)
        return torch.lerp(self.levels[0], self.levels[1], torch.maximum(self.match(standardized), near))
