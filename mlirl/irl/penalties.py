"""Regularisers on the reward's size and on its slope."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from mlirl.irl.scales import grain
from mlirl.irl.terms import Comparison, Term
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.replay import Replay

# Keeps the root smooth where an input is out of use.
FAINT_SLOPE = 3e-3


class SquarePenalty(Term):
    """The mean squared reward on each side."""

    def __init__(self, network: RewardNetwork, weight: float) -> None:
        super().__init__(network)
        self.weight = weight

    def loss(self, batch: Comparison) -> Tensor:
        on_expert = batch.expert.expect(batch.expert_rewards**2, batch.absorbing**2)
        return self.weight * (on_expert + batch.agent.expect(batch.agent_rewards**2, batch.absorbing**2))


class Saturation(Term):
    """log cosh of the reward, which takes `share` of the likelihood's push off rows that are already low.

    Near the expert, the reward is then free to be sharp. The rest of the push keeps a slope far from it.
    That is halved at `fade` below 0, or a body on its back would take up the whole range.
    """

    def __init__(self, network: RewardNetwork, share: float, fade: float = 0.0) -> None:
        super().__init__(network)
        self.share, self.fade = share, fade

    def loss(self, batch: Comparison) -> Tensor:
        on_expert, on_agent = (
            (softplus(2 * rewards) - rewards).mean()
            for rewards in (batch.expert_rewards, batch.agent_rewards)
        )
        loss = on_expert + self.share * on_agent
        if not self.fade:
            return loss
        depth = (-batch.agent_rewards).relu()
        return loss + (1 - self.share) * (depth - self.fade * (depth / self.fade).atan()).mean()


class GradientPenalty(Term):
    """The squared slope between the two samples (Gulrajani et al. 2017, centred on 0).

    If `sparse`, the inputs' slopes are summed before they are squared, so that a reward which leans on few
    inputs is cheaper than one which leans on many. It then also grows with their number, since more inputs
    offer more chance differences between the samples. If `grained`, a slope is cheap across a relation that
    the expert keeps between inputs.
    """

    def __init__(
        self,
        network: RewardNetwork,
        weight: float,
        sparse: bool,
        rng: np.random.Generator,
        grained: bool = False,
    ) -> None:
        super().__init__(network)
        self.weight, self.sparse, self.rng, self.grained = weight, sparse, rng, grained
        self._grain: Tensor | None = None

    def look(self, expert: Replay, agent: Replay) -> None:
        if self.grained and self._grain is None:
            # Not standardised, since the scales may still change, and a resumed run must find the same.
            rows = expert[expert.latest()]
            columns = (rows.observations, rows.actions)[: 1 + self.network.uses_actions]
            self._grain = grain(torch.tensor(np.hstack(columns)))

    def loss(self, batch: Comparison) -> Tensor:
        expert, agent = batch.expert.inputs, batch.agent.inputs
        rows = (min(len(expert), len(agent)) + 1) // 2
        mix = torch.tensor(self.rng.random((rows, 1), np.float32))
        # Rows in equal places share their circumstances. Every second one reaches the agent's past too.
        between = torch.lerp(expert[::2][:rows], agent[::2][:rows], mix).requires_grad_()
        (slope,) = torch.autograd.grad(self.network(between).sum(), between, create_graph=True)
        squares = (slope if self._grain is None else slope @ self._grain).square().mean(0)
        if not self.sparse:
            return self.weight * squares.sum()
        return self.weight * len(squares) * (squares + FAINT_SLOPE**2).sqrt().sum().square()
