"""The reward's prior mean: what it is where the likelihood is silent.

The likelihood only compares the expert with policies that were tried. A new agent tries others, such as
standing still, and there the prior decides. It is built from the demonstrations and the untrained agent.
"""

import numpy as np
import torch
from torch import Tensor

from mlirl.irl.reward_step import Sample

# In the expert's deviations. Nearer than this, an untrained agent says little about which way is forward.
LEAST_DISTANCE = 2.0
GOAL_QUANTILE = 0.75
INPUTS_MOVED_FAR = 2


def closeness(inputs: Tensor, experts: int, width: float) -> Tensor:
    """A kernel mean over the first `experts` rows, scaled to a mean of 1 on them.

    The kernel's heavy tails keep a slope toward the demonstrations however far away an agent begins.
    """
    centres, squares = inputs[:experts], inputs.square().sum(-1) / width
    offsets = 1 + squares[:, None] + squares[:experts]
    near = torch.addmm(offsets, inputs, centres.T, alpha=-2 / width).clamp_(min=1).reciprocal_().mean(-1)
    return near / near[:experts].mean()


def landmarks(expert: Tensor, untrained: Tensor) -> Tensor:
    """For each input, (3, inputs): the untrained agent's mean, the expert's mean, and the goal.

    The goal lies on the expert's far side. Its mean would not do, since that counts the way from the start.
    """
    start, mean = untrained.mean(0), expert.mean(0)
    low, high = torch.tensor(np.quantile(expert.numpy(), [1 - GOAL_QUANTILE, GOAL_QUANTILE], axis=0)).float()
    return torch.stack([start, mean, torch.where(mean > start, high, low)])


def headway(inputs: Tensor, start: Tensor, mean: Tensor, goal: Tensor, focus: float) -> Tensor:
    """1 at the goal, falling to 0 at the start, on the inputs that part expert and untrained agent most.

    `mean - start` is the likelihood's first gradient for a linear reward, and its power `focus` weighs
    the inputs. With a low power, standing still in the expert's mean posture earns much of the whole.
    Each input is charged apart, so that overshooting one cannot make up for falling short on another.
    """
    weights = (focus * (mean - start).abs().clamp(min=1e-30).log()).softmax(0)
    distance = ((goal - start).abs() @ weights).clamp(min=LEAST_DISTANCE)
    return (1 - (inputs - goal).abs() @ weights / distance).clamp(min=-1)


def probes(expert: Sample, agent: Sample, rng: np.random.Generator) -> Tensor:
    """Inputs between, beyond and around the two samples, where only the prior has a say."""
    rows, size = expert.inputs.shape
    pool = torch.cat([expert.inputs, agent.inputs])
    starts, ends = pool[torch.tensor(rng.integers(len(pool), size=(2, rows)))]
    mix, spread = torch.tensor(rng.random((2, rows, 1), np.float32))
    noise = torch.tensor(rng.standard_normal((rows, size), np.float32))
    return torch.lerp(starts, ends, 1.5 * mix) + 2 * spread**2 * noise


def far_probes(agent: Sample, reach: float, rng: np.random.Generator) -> Tensor:
    """The agent's inputs with a few moved far away, as when a runner lies on its back."""
    rows = agent.inputs[::2]
    moved = rng.random(rows.shape) < INPUTS_MOVED_FAR / rows.shape[1]
    return rows + reach * torch.tensor(moved * rng.standard_normal(rows.shape, np.float32))
