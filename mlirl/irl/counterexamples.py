"""What the agent's sample lacks: mistakes that it did not make."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from mlirl.irl.terms import Comparison, Sample, Term
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.replay import Replay


class Splices(Term):
    """Puts halves of two expert rows in place of some of the agent's: the right place at the wrong speed."""

    def __init__(self, network: RewardNetwork, share: float, rng: np.random.Generator) -> None:
        super().__init__(network)
        self.share, self.rng = share, rng

    def revise(self, expert: Sample, agent: Sample) -> Sample:
        rows = min(len(expert.inputs), len(agent.inputs))
        places = self.rng.permutation(rows)[: int(self.share * rows)]
        others = expert.inputs[self.rng.integers(len(expert.inputs), size=len(places))]
        kept = torch.tensor(self.rng.random(others.shape) < 0.5)
        inputs = agent.inputs.clone()
        inputs[places] = torch.where(kept, expert.inputs[places], others)
        return agent._replace(inputs=inputs)


class Order(Term):
    """Prefers each expert step to an earlier one of its episode, by a Bradley-Terry loss.

    Every agent passes through the start as often as the expert does, so the likelihood rates it as high as
    the goal, and a new agent may stay there.
    """

    def __init__(self, network: RewardNetwork, weight: float, rng: np.random.Generator) -> None:
        super().__init__(network)
        self.weight, self.rng = weight, rng
        self._expert: Replay | None = None

    def look(self, expert: Replay, agent: Replay) -> None:
        if self._expert is None:
            self._expert, self._steps = expert, expert.episode_steps()

    def loss(self, batch: Comparison) -> Tensor:
        assert self._expert is not None and batch.expert.places is not None
        later = batch.expert.places
        # Most often far back, since an expert that has settled has no order left to show.
        back = self._steps[later] * (1 - self.rng.random(len(later)) ** 2)
        earlier = self._expert[later - np.ceil(back).astype(int)]
        rewards = self.network(self.network.inputs(earlier.observations, earlier.actions))
        return self.weight * softplus(2 * (rewards - batch.expert_rewards)).mean()
