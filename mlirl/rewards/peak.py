"""A rising curve from the network's output to the reward, which is steepest at the expert's best steps."""

import torch
from torch import Tensor, nn

LINEAR_SHARE = 0.2


class Peak(nn.Module):
    """Most of the rise between the two `levels` is made exponential. Above them it is straight."""

    levels: Tensor

    def __init__(self, sharpness: float) -> None:
        super().__init__()
        self.sharpness = sharpness
        self.register_buffer("levels", torch.tensor([0.0, 1.0]))

    def forward(self, values: Tensor) -> Tensor:
        low, top = self.levels[0], self.levels[1]
        rise = self.sharpness * (values - top) / (top - low)
        steep = low + (top - low) * (rise.clamp(max=0).exp() + rise.clamp(min=0))
        return steep + LINEAR_SHARE * (values - steep)
