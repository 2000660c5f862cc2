"""A reward's loss is a sum of terms: the likelihood or another objective, and the shared regularisers."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from mlirl._core.spaces import mean_and_scale
from mlirl._core.transitions import Transitions
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.learner import Scorer
from mlirl.sac.replay import Replay

DEEPEST = 4.0  # how far below 0 the penalty on size lets a reward sink
FAINT_SLOPE = 3e-3  # keeps the root smooth where an input is out of use
FEW_INPUTS, LEAST_PENALTY_SHARE = 10, 0.2
LEAST_VARIANCE = 0.02
IDLE_WEIGHT, IDLE_ROWS = 0.1, 16
WIDEN_EVERY, SCALE_ROWS = 1000, 2000
DRIFT_STEPS, LEAST_GAP_SHARE, SHUT = 100, 0.5, 1e12


def absorbed_share(end_rate: float, gamma: float) -> float:
    """The share of time spent absorbed, where each termination stands for the discounted steps after it."""
    absorbed_steps = end_rate * gamma / (1 - gamma)
    return absorbed_steps / (1 + absorbed_steps)


class Sample(NamedTuple):
    """One side's occupancy: rows for the time that it is alive, and the share that it spends absorbed."""

    rows: Transitions
    inputs: Tensor
    absorbed: float
    places: np.ndarray | None = None  # of the rows, in their replay

    def expect(self, alive: Tensor, absorbed: Tensor) -> Tensor:
        """The mean of a quantity, given its values on the rows and in the absorbing state."""
        return (1 - self.absorbed) * alive.mean() + self.absorbed * absorbed


class Comparison(NamedTuple):
    """The two samples of one reward step, and the reward on their rows and in the absorbing state."""

    expert: Sample
    agent: Sample
    expert_rewards: Tensor
    agent_rewards: Tensor
    absorbing: Tensor


class Term:
    """One part of the step on `network`: a loss, a change to what it is computed on, or both."""

    def __init__(self, network: RewardNetwork) -> None:
        self.network = network

    def look(self, expert: Replay, agent: Replay) -> None:
        """See the whole of both sides, before each step's samples are drawn."""

    def revise(self, expert: Sample, agent: Sample) -> Sample:
        """What every loss sees in place of the agent's sample."""
        return agent

    def loss(self, batch: Comparison) -> Tensor:
        return torch.zeros(())

    def parameters(self) -> list[Tensor]:
        """Weights of its own, which are fitted along with the reward's."""
        return []

    def state(self) -> dict[str, Any]:
        """What a checkpoint must hold, under keys that no other term uses."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Undo `state`."""


class Objective(Term):
    """The term that makes a rule what it is."""

    @property
    def scorer(self) -> Scorer:
        """What rewards the policy."""
        return self.network


class Likelihood(Objective):
    """The agent's mean reward less the expert's. Its gradient is minus the likelihood's (Lemma 2)."""

    def loss(self, batch: Comparison) -> Tensor:
        expert = batch.expert.expect(batch.expert_rewards, batch.absorbing)
        return batch.agent.expect(batch.agent_rewards, batch.absorbing) - expert


class InputScales(Term):
    """Standardises over the expert's steps and the agent's first `steps`, both sides weighted alike.

    Later, a scale grows if the agent moves its input further. Otherwise the jitter of an input that both had
    left alone would tell the two apart, and the reward would charge for touching things.
    For `transfer`, an observation that is not `beyond_chance` gets so large a scale that it reads 0.
    """

    def __init__(self, network: RewardNetwork, steps: int, transfer: bool = False) -> None:
        super().__init__(network)
        self.steps, self.transfer = steps, transfer
        self.settled = 0  # the step at which they were last measured, once the first `steps` are over

    def look(self, expert: Replay, agent: Replay) -> None:
        if self.settled and agent.added < self.settled + WIDEN_EVERY:
            return
        shown, own = (side[side.evenly(SCALE_ROWS)].observations for side in (expert, agent))
        mean, scale = mean_and_scale(np.concatenate([shown, own]))
        # Pooled, no gap exceeds 2. An input that the expert takes far beyond the agent gets a finer scale.
        scale = scale * np.sqrt(np.clip(own.std(0) / scale, 1 / 16, 1))
        if self.settled:
            mean = self.network.mean.numpy()
            scale = np.maximum(self.network.scale.numpy(), scale * (np.ptp(own, axis=0) > 0))
        elif self.transfer and agent.added >= self.steps:
            shown, own = (side[side.latest()].observations for side in (expert, agent))
            scale[~beyond_chance(shown, own, scale)] *= SHUT
        self.network.set_scales(mean, scale)
        self.settled = agent.added * (agent.added >= self.steps)

    def state(self) -> dict[str, Any]:
        return {"scales_settled": self.settled}

    def restore(self, state: dict[str, Any]) -> None:
        self.settled = state["scales_settled"]


def beyond_chance(shown: np.ndarray, random: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The inputs whose mean the expert moves most, in units of how far a random agent's drifts.

    Posture tells two agents apart, but does not transfer. Chance holds a posture for a while, never a speed.
    """
    stretches = np.array_split(random, min(len(random), max(2, len(random) // DRIFT_STEPS)))
    drift = np.maximum(np.std([stretch.mean(0) for stretch in stretches], 0), 0.01 * spread)
    gaps = np.abs(shown.mean(0) - random.mean(0)) / drift
    return gaps >= LEAST_GAP_SHARE * gaps.max()


class IdleStarts(Term):
    """Penalises a start of the expert's that pays more than its mean step: it would have stayed there.

    The expert did not choose its starts. The agent has others, so they would look like its preferences.
    """

    def __init__(self, network: RewardNetwork, rng: np.random.Generator) -> None:
        super().__init__(network)
        self.rng = rng
        self._starts: np.ndarray | None = None

    def look(self, expert: Replay, agent: Replay) -> None:
        if self._starts is None:
            self._starts = expert[np.flatnonzero(expert.episode_steps() == 0)].observations

    def loss(self, batch: Comparison) -> Tensor:
        assert self._starts is not None
        inputs = batch.agent.inputs[:IDLE_ROWS].clone()
        starts = self._starts[self.rng.integers(len(self._starts), size=len(inputs))]
        inputs[:, : starts.shape[1]] = self.network.standardize(starts)
        return IDLE_WEIGHT * (self.network(inputs) - batch.expert_rewards.mean().detach()).relu().mean()


class Saturation(Term):
    """log cosh of the reward on both samples, and a small square on the agent's.

    The first takes `share` of the likelihood's push off steps that are already low, so that the reward can be
    sharp near the expert. The rest keeps a slope far from it, until the square stops it near `-DEEPEST`.
    """

    def __init__(self, network: RewardNetwork, share: float) -> None:
        super().__init__(network)
        self.share = share

    def loss(self, batch: Comparison) -> Tensor:
        on_expert, on_agent = (
            (softplus(2 * rewards) - rewards).mean()
            for rewards in (batch.expert_rewards, batch.agent_rewards)
        )
        square = batch.agent_rewards.square().mean() / (2 * DEEPEST)
        return on_expert + self.share * on_agent + (1 - self.share) * square


class GradientPenalty(Term):
    """The squared slope between the two samples (Gulrajani et al. 2017, centred on 0).

    The inputs' slopes are summed before they are squared, so a reward that leans on few inputs is cheaper
    than one that leans on many. The weight grows with their number, since more inputs offer more chance
    differences between the samples. If `whitened`, a slope is cheap across a relation that the expert keeps.
    """

    def __init__(
        self, network: RewardNetwork, weight: float, rng: np.random.Generator, whitened: bool = False
    ) -> None:
        super().__init__(network)
        self.weight, self.rng, self.whitened = weight, rng, whitened
        self._root: Tensor | None = None

    @classmethod
    def suited_to(cls, network: RewardNetwork, weight: float, rng: np.random.Generator) -> "GradientPenalty":
        """A reward of few inputs may be steeper, unless the expert hurries to an end.

        Cliffs beside its path would keep a new agent from finding that end.
        """
        if network.size > FEW_INPUTS or network.ending is not None:
            return cls(network, weight, rng)
        return cls(network, weight * max(LEAST_PENALTY_SHARE, (network.size / FEW_INPUTS) ** 2), rng, True)

    def look(self, expert: Replay, agent: Replay) -> None:
        if self.whitened and self._root is None:
            # Not standardised, since the scales may still change, and a resumed run must find the same.
            rows = expert[expert.latest()]
            columns = (rows.observations, rows.actions)[: 1 + self.network.uses_actions]
            self._root = correlation_root(torch.tensor(np.hstack(columns)))

    def loss(self, batch: Comparison) -> Tensor:
        expert, agent = batch.expert.inputs, batch.agent.inputs
        rows = (min(len(expert), len(agent)) + 1) // 2
        mix = torch.tensor(self.rng.random((rows, 1), np.float32))
        # Rows in equal places share their exogenous inputs. Every second one reaches the agent's past too.
        between = torch.lerp(expert[::2][:rows], agent[::2][:rows], mix).requires_grad_()
        (slope,) = torch.autograd.grad(self.network(between).sum(), between, create_graph=True)
        squares = (slope if self._root is None else slope @ self._root).square().mean(0)
        return self.weight * len(squares) * (squares + FAINT_SLOPE**2).sqrt().sum().square()


def correlation_root(rows: Tensor) -> Tensor:
    """A matrix that shrinks the combinations of inputs which these rows hold steady, such as hand less goal.

    It is the root of their correlations, and stretches nothing.
    """
    units = (rows - rows[0]).double()  # so that a constant input is exactly 0
    units = ((units - units.mean(0)) / units.std(0, correction=0).clamp(min=1e-30)).float()
    variances, axes = torch.linalg.eigh((units.T @ units / len(units)).fill_diagonal_(1))
    return axes * variances.clamp(LEAST_VARIANCE, 1).sqrt() @ axes.T
