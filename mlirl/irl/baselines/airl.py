"""AIRL (Fu, Luo and Levine 2018): a discriminator D = exp f / (exp f + pi(a | s)), where

    f(s, a, s') = g(s, a) + gamma h(s') - h(s).

The agent is paid f, and SAC adds the entropy. The run saves g, which is free of the shaping h.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mlirl._core.spaces import Spaces
from mlirl.irl.alternation import Alternation, aided_step, imitator
from mlirl.irl.baselines.discriminator import SLOPE_OF_GAP, logistic_loss
from mlirl.irl.method import Context
from mlirl.irl.terms import Comparison, Objective
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.kernels.reward import outputs_at, score_rows
from mlirl.sac.learner import Scorer
from mlirl.sac.networks import actor_outputs
from mlirl.sac.policy import LOG_STD_MAX, LOG_STD_MIN, Policy, log_chances
from mlirl.sac.replay import Replay, Transitions
from mlirl.settings import Airl, RewardForm

# A squashed Gaussian has no density on the box's edge, where clipped demonstrations lie.
EDGE = 0.999


def log_chance(policy: Policy, rows: Transitions) -> Tensor:
    """log pi(a | s) of each row; for continuous actions a density on [-1, 1]."""
    weights = {name: torch.tensor(weight) for name, weight in policy.weights.items()}
    outputs = actor_outputs(weights, torch.tensor((rows.observations - policy.mean) / policy.scale))
    actions = torch.tensor(rows.actions)
    if policy.spaces.discrete:
        return (log_chances(outputs, policy.spaces.action_groups) * actions).sum(-1)
    mean, log_std = outputs.chunk(2, -1)
    log_std, actions = log_std.clamp(LOG_STD_MIN, LOG_STD_MAX), actions.clamp(-EDGE, EDGE)
    gaussian = (
        -0.5 * ((actions.atanh() - mean) / log_std.exp()).square() - log_std - 0.5 * math.log(2 * math.pi)
    )
    return (gaussian - torch.log1p(-actions.square())).sum(-1)


def with_uniform(log_pi: Tensor, spaces: Spaces, share: float) -> Tensor:
    """Mix pi with uniform actions.

    Replayed rows come from older policies. Under the present one alone their log pi is far below any f, so
    they would push f down without end, while the expert's rows would give no gradient.
    """
    if not share:
        return log_pi
    log_volume = spaces.log_choices if spaces.discrete else spaces.action_size * math.log(2)
    return torch.logaddexp(log_pi + math.log1p(-share), torch.tensor(math.log(share) - log_volume))


class ShapedDiscrimination(Objective):
    def __init__(
        self, network: RewardNetwork, potential: RewardNetwork, log_sampler: Callable[[Transitions], Tensor]
    ) -> None:
        super().__init__(network)
        self.potential, self.log_sampler = potential, log_sampler

    def parameters(self) -> list[Tensor]:
        return list(self.potential.parameters())

    def shaping(self, rows: Transitions) -> Tensor:
        """gamma h(s') - h(s), with h = 0 after a true end."""
        both = np.stack([rows.observations, rows.next_observations])
        here, there = self.potential(self.potential.inputs(both, None))
        return self.network.gamma * torch.tensor(1 - rows.terminated) * there - here

    def loss(self, batch: Comparison) -> Tensor:
        def logits(rows: Transitions, rewards: Tensor) -> Tensor:
            return rewards + self.shaping(rows) - self.log_sampler(rows)

        sides = logits(batch.expert.rows, batch.expert_rewards), logits(batch.agent.rows, batch.agent_rewards)
        return SLOPE_OF_GAP * logistic_loss(batch.expert, batch.agent, *sides, batch.absorbing)

    @property
    def scorer(self) -> Scorer:
        return self

    @torch.no_grad()
    def score(self, rows: Transitions) -> np.ndarray:
        return self.network.score(rows) + self.shaping(rows).numpy()

    def score_at(self, replay: Replay, places: np.ndarray) -> np.ndarray:
        here, there = (outputs_at(self.potential, replay, places, following) for following in (False, True))
        shaping = self.network.gamma * (1 - replay.rows[places, -1]) * there - here
        return score_rows(self.network, replay, places) + shaping


class AdversarialIrl(Alternation):
    def __init__(self, context: Context) -> None:
        algo, learner = context.experiment.algo, imitator(context)
        assert isinstance(algo, Airl)

        def log_sampler(rows: Transitions) -> Tensor:
            return with_uniform(log_chance(self.policy(), rows), context.spaces, algo.uniform_share)

        def objective(network: RewardNetwork) -> Objective:
            potential = context.reward_network(RewardForm(actions=False), context.experiment.recipe.reward)
            return ShapedDiscrimination(network, potential, log_sampler)

        super().__init__(context, learner, aided_step(context, learner, objective))
