"""The last step of learning a reward: making its top steep enough for a new agent to find."""

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor

from mlirl._core.observations import parts_of
from mlirl.irl.endings import EARLIEST_STEPS
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.replay import Replay

ROWS = 10_000
TOP_QUANTILE = 0.9


@torch.no_grad()
def sharpen(network: RewardNetwork, sharpness: float, expert: Replay, agent: Replay) -> None:
    """Give `network` a peak, from an untrained agent's level to the expert's best.

    The network is about the log of a ratio of densities. Nearly all of its range tells bad from worse, and a
    new agent's critic cannot resolve the little that tells good from best. No two steps change their order.
    """
    # A true end has its own precision, and a linear reward or a user's module must keep its form.
    if not sharpness or network.ending is not None or network.shape["model"] != "neural" or not len(agent):
        return
    if not any(isinstance(part, Box) for _, part in parts_of(network.spaces.observation)):
        return  # Discrete states leave nothing to resolve.

    def outputs(side: Replay, places: np.ndarray) -> Tensor:
        return network(network.inputs(side[places].observations, side[places].actions))

    places = np.random.default_rng(0).permutation(len(expert))[:ROWS]
    shown, untrained = outputs(expert, places), outputs(agent, np.arange(min(len(agent), EARLIEST_STEPS)))
    low = torch.minimum(untrained.mean(), shown.mean() - torch.cat([shown, untrained]).std())
    if (top := shown.quantile(TOP_QUANTILE)) > low:
        network.add_peak(sharpness, low, top)
