"""Equation 19, theta += alpha g, with Theorem 1's step size alpha = alpha_0 / K^sigma for K iterations."""

import math

import torch

from mlirl.irl.reward_step import RewardStep
from mlirl.settings import Recipe


class PlainStep(RewardStep):
    def make_optimizer(self) -> torch.optim.Optimizer:
        settings = self.settings
        return torch.optim.SGD(self.parameters(), settings.learning_rate, weight_decay=settings.weight_decay)


def step_size(recipe: Recipe, steps: int, time_limit: int) -> float:
    """K must be known in advance, so it counts each of the reward's episodes as a whole time limit."""
    assert recipe.reward.plain_step is not None
    improvement = recipe.improvement_episodes * time_limit or recipe.improvement_steps
    iterations = math.ceil(steps / (improvement + recipe.rollouts * time_limit))
    return float(recipe.reward.learning_rate / iterations**recipe.reward.plain_step)
