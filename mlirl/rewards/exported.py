"""A reward as a torch module on the environment's own observations and actions."""

import copy

import torch
from gymnasium.spaces import Box, MultiDiscrete
from torch import Tensor, nn

from mlirl._io.exporting import flat_rows, flatten_parts, inputs_of
from mlirl.rewards.network import RewardNetwork


class ExportedReward(nn.Module):
    def __init__(self, network: RewardNetwork) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).requires_grad_(False)
        self.observed = inputs_of(network.spaces)
        self.inputs = self.observed + [("action", network.spaces.action)] * network.uses_actions

    def forward(self, *parts: Tensor) -> Tensor:
        network = self.network
        inputs = self._standardize(parts)
        if network.uses_actions:
            inputs = torch.cat([inputs, self._encode(parts[-1])], -1)
        return network.paid(network(inputs))

    def _standardize(self, parts: tuple[Tensor, ...]) -> Tensor:
        network = self.network
        return (flat_rows(network.spaces, parts[: len(self.observed)]) - network.mean) / network.scale

    def _encode(self, actions: Tensor) -> Tensor:
        spaces = self.network.spaces
        if isinstance(spaces.action, Box):
            centre, reach = (torch.tensor(part, dtype=torch.float32) for part in spaces.centre_and_reach)
            return ((actions.reshape(-1, len(centre)) - centre) / torch.where(reach > 0, reach, 1)).clamp(
                -1, 1
            )
        choices = spaces.choices
        values = actions.reshape(-1, len(choices.counts)) - torch.tensor(choices.starts)
        if choices.joint:
            return (values[:, None] == torch.tensor(choices.combinations)).all(-1).float()
        return flatten_parts([("action", MultiDiscrete(choices.counts))], [values])


class ExportedEnding(ExportedReward):
    def forward(self, *parts: Tensor) -> Tensor:
        return self.network.end_worth(self._standardize(parts))
