"""Behaviour cloning (Pomerleau 1988): fit the actor to the demonstrated actions, with no simulator.

The loss is the squared error for continuous actions and the cross-entropy for discrete ones.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlirl._core.errors import TrainingError
from mlirl._core.spaces import mean_and_scale
from mlirl.irl.adam import adam_state, restore_adam, scheduled
from mlirl.irl.method import Context, Method
from mlirl.sac.networks import Layout, actor_outputs
from mlirl.sac.policy import LOG_STD_MIN, Policy, log_chances

STEPS_AN_ITERATION = 20
# Weight decay forgets over so many passes through the data (Wang and Aitchison 2024), or so many steps.
DECAY_EPOCHS, LEAST_DECAY_STEPS = 15, 500


def cloning_loss(outputs: Tensor, actions: Tensor, groups: tuple[int, ...], robust: bool = False) -> Tensor:
    """`outputs` are the actor's; `actions` lie in [-1, 1] or are one-hot in `groups`."""
    if groups:
        return -(log_chances(outputs, groups) * actions).sum(-1).mean()
    errors = outputs[:, : actions.shape[1]].tanh() - actions
    return errors.norm(dim=1).mean() if robust else errors.square().mean()


class BehaviourCloning(Method):
    """`budget` counts gradient steps, and is by default the experiment's `steps`.

    A `robust` clone is for few or noisy episodes. Its weights decay, and its errors are not squared.
    """

    def __init__(self, context: Context, budget: int | None = None, robust: bool = False) -> None:
        spaces, self.rng, self.robust = context.spaces, context.rng, robust
        self.settings, self.budget = context.experiment.recipe.policy, budget or context.experiment.steps
        self.demos = context.expert
        size, actions = spaces.observation_size, spaces.action_size
        layout = Layout(size, self.settings.width, actions if spaces.discrete else 2 * actions)
        self.weights = {name: part.clone() for name, part in layout.views(layout.initial(self.rng)).items()}
        # Least squares leaves the spread unfitted, so it is held at its least.
        self.weights["w2"][:, actions:], self.weights["b2"][:, actions:] = 0, LOG_STD_MIN
        mean, scale = np.zeros(size, np.float32), np.ones(size, np.float32)
        if self.settings.normalize:
            mean, scale = mean_and_scale(self.demos[self.demos.latest()].observations)
        self._policy = Policy(
            spaces, {name: part.numpy() for name, part in self.weights.items()}, mean, scale
        )
        lasting = max(DECAY_EPOCHS * len(self.demos) / self.settings.batch_size, LEAST_DECAY_STEPS)
        self.optimizer = torch.optim.AdamW(
            [part.requires_grad_() for part in self.weights.values()],
            weight_decay=robust / (lasting * self.settings.learning_rate),
            fused=True,
        )
        self._steps, self._loss = 0, 0.0

    def advance(self) -> None:
        settings, policy = self.settings, self._policy
        count = min(STEPS_AN_ITERATION, self.budget - self._steps)
        rows = self.demos[self.demos.draw(self.rng, (count, settings.batch_size))]
        rate = settings.learning_rate
        self.optimizer.param_groups[0]["lr"] = (
            scheduled(rate, self._steps / self.budget) if settings.schedule else rate
        )
        for observations, actions in zip(
            (rows.observations - policy.mean) / policy.scale, rows.actions, strict=True
        ):
            outputs = actor_outputs(self.weights, torch.tensor(observations))
            loss = cloning_loss(outputs, torch.tensor(actions), policy.spaces.action_groups, self.robust)
            self.optimizer.zero_grad()
            loss.backward()
            self.optimizer.step()
        self._steps, self._loss = self._steps + count, loss.item()
        if not math.isfinite(self._loss):
            raise TrainingError(
                "The cloning loss is no longer finite. Try a lower recipe.policy.learning_rate."
            )

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def env_steps(self) -> int:
        return 0

    @property
    def updates(self) -> int:
        return self._steps

    def metrics(self) -> dict[str, float]:
        return {"cloning/loss": self._loss}

    def policy(self) -> Policy:
        return self._policy

    def state(self) -> dict[str, Any]:
        return {"adam": adam_state(self.optimizer), "steps": self._steps, "loss": self._loss}

    def restore(self, state: dict[str, Any]) -> None:
        restore_adam(self.optimizer, state["adam"])
        self._steps, self._loss = state["steps"], state["loss"]
