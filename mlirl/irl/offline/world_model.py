"""An ensemble of Gaussian dynamics models, each with a chance that the episode ends."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, silu, softplus

from mlirl._core.errors import TrainingError
from mlirl.irl.adam import adam_state, restore_adam, scheduled
from mlirl.sac.replay import Replay, Transitions

HIDDEN_LAYERS = 3
BATCH_SIZE = 128
LEARNING_RATE = 3e-3
# Of a change, in units of the data's own deviation of that change.
LEAST_DEVIATION = 1e-3
HELD_OUT_SHARE, HELD_OUT_MOST = 0.05, 2000
# A rollout may leave the data's range by this share of it, and no further, so errors cannot grow for ever.
MARGIN = 0.25
# An input is controlled if a choice moves its expected change by this share of that change's deviation.
# Another input must move it more, since it may only hint at something hidden.
LEAST_CONTROL, LEAST_INFLUENCE = 0.1, 0.25


class Prediction(NamedTuple):
    next_observations: np.ndarray
    terminated: np.ndarray
    uncertainty: np.ndarray


class WorldModel:
    """Two sets of rows are held out: one picks each member's best weights, the other measures the result."""

    def __init__(self, data: Replay, members: int, width: int, budget: int, rng: np.random.Generator) -> None:
        self.data, self.members, self.budget, self.rng = data, members, budget, rng
        self.steps = 0
        held = min(math.ceil(HELD_OUT_SHARE * len(data)), HELD_OUT_MOST)
        self.choosing, self.held_out, self.training = np.split(rng.permutation(len(data)), [held, 2 * held])
        rows = data[self.training]
        self.mean, self.scale = _moments(np.hstack([rows.observations, rows.actions]))
        changes = rows.next_observations - rows.observations
        going_on = rows.terminated == 0
        self.change_mean, self.change_scale = _moments(changes[going_on] if going_on.any() else changes)
        # An input that no step changes, such as a goal, is kept exactly, so that the reward knows it for one.
        self.moves = changes.any(0)
        seen = data[data.latest()].observations
        margin = MARGIN * np.ptp(seen, axis=0)
        self.low, self.high = seen.min(0) - margin, seen.max(0) + margin
        self.can_end = data.end_rate() > 0
        sizes = [len(self.mean), *[width] * HIDDEN_LAYERS, 2 * len(self.change_mean) + 1]
        self.weights = [
            torch.tensor(rng.uniform(-1, 1, shape) / math.sqrt(fan_in), dtype=torch.float32).requires_grad_()
            for fan_in, fan_out in itertools.pairwise(sizes)
            for shape in ((members, fan_in, fan_out), (members, 1, fan_out))
        ]
        self.best = [weight.detach().clone() for weight in self.weights]
        self.best_losses = np.full(members, np.finfo(np.float32).max)
        self.optimizer = torch.optim.Adam(self.weights, fused=True)

    @property
    def fitted(self) -> bool:
        return self.steps >= self.budget

    def _outputs(
        self, weights: list[Tensor], observations: np.ndarray, actions: np.ndarray
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The standardised change's mean and deviation, (members, rows, size), and the logit of an end."""
        inputs = (np.concatenate([observations, actions], -1) - self.mean) / self.scale
        hidden = torch.tensor(inputs).expand(self.members, -1, -1)
        for layer, (weight, bias) in enumerate(zip(weights[::2], weights[1::2], strict=True)):
            hidden = torch.baddbmm(bias, silu(hidden) if layer else hidden, weight)
        mean, spread = hidden[..., :-1].chunk(2, -1)
        return mean, softplus(spread) + LEAST_DEVIATION, hidden[..., -1]

    def _changes(self, rows: Transitions) -> np.ndarray:
        return (rows.next_observations - rows.observations - self.change_mean) / self.change_scale

    def _losses(self, rows: Transitions) -> tuple[Tensor, Tensor]:
        """For each member, the loss to descend and the plain squared error, both with the loss on ends."""
        mean, deviation, end = self._outputs(self.weights, rows.observations, rows.actions)
        ended = torch.tensor(rows.terminated).expand_as(end)
        squares = (mean - torch.tensor(self._changes(rows))).square()
        # A plain likelihood neglects rows that it fits badly. The weight lessens that, and keeps the optimum.
        surprise = (0.5 * squares / deviation.square() + deviation.log()) * deviation.detach()
        ends = self.can_end * binary_cross_entropy_with_logits(end, ended, reduction="none")
        # What follows a termination is never used, and often was not recorded.
        loss, error = ((part.mean(-1) * (1 - ended) + ends).mean(-1) for part in (surprise, squares))
        return loss, error

    def fit(self, steps: int) -> None:
        """Take up to `steps` gradient steps, each member on rows of its own, and keep each member's best."""
        for _ in range(min(steps, self.budget - self.steps)):
            self.optimizer.param_groups[0]["lr"] = scheduled(LEARNING_RATE, self.steps / self.budget)
            rows = self.data[self.rng.choice(self.training, (self.members, BATCH_SIZE))]
            self.optimizer.zero_grad()
            self._losses(rows)[0].sum().backward()
            self.optimizer.step()
            self.steps += 1
        with torch.no_grad():
            losses = self._losses(self.data[self.choosing])[1].numpy()
            if not np.isfinite(losses).all():
                raise TrainingError(
                    "The dynamics model's loss is not finite. Look for outliers in the transitions."
                )
            better = torch.tensor(losses < self.best_losses)
            for best, weight in zip(self.best, self.weights, strict=True):
                best[better] = weight[better]
        self.best_losses = np.minimum(losses, self.best_losses)

    @torch.no_grad()
    def predict(self, observations: np.ndarray, actions: np.ndarray) -> Prediction:
        """Draw each row's outcome from a random member.

        The uncertainty is the deviation of the members' mixture, so it holds both their own deviations and
        their disagreement: a root mean square over the standardised changes.
        """
        mean, deviation, end = (part.numpy() for part in self._outputs(self.best, observations, actions))
        rows = len(observations)
        drawn = self.rng.integers(self.members, size=rows), np.arange(rows)
        change = mean[drawn] + deviation[drawn] * self.rng.standard_normal(observations.shape, np.float32)
        following = observations + self.moves * (self.change_mean + self.change_scale * change)
        terminated = self.can_end & (self.rng.logistic(size=rows) < end[drawn])
        uncertainty = np.sqrt(((mean - mean.mean(0)) ** 2 + deviation**2).mean((0, 2)))
        return Prediction(following.clip(self.low, self.high), terminated.astype(np.float32), uncertainty)

    @torch.no_grad()
    def controlled(self, rows: Transitions) -> np.ndarray:
        """The inputs that answer to the action on these transitions, at once or through other inputs."""

        def changes(observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
            return self._outputs(self.best, observations, actions)[0].mean(0).numpy()

        usual, found = changes(rows.observations, rows.actions), np.zeros(len(self.moves), bool)
        others = self.data[np.resize(self.held_out, len(usual))]
        while True:
            mixed = changes(np.where(found, others.observations, rows.observations), others.actions)
            least = LEAST_INFLUENCE if found.any() else LEAST_CONTROL
            if not (new := ~found & (np.square(mixed - usual).mean(0) > least**2)).any():
                return found
            found |= new

    @torch.no_grad()
    def report(self) -> dict[str, Any]:
        """The ensemble's mean prediction on rows that neither trained nor picked it."""
        rows = self.data[self.held_out]
        mean, _, end = self._outputs(self.best, rows.observations, rows.actions)
        errors = (mean.mean(0).numpy() - self._changes(rows))[rows.terminated == 0]
        by_input = np.sqrt(np.square(errors).mean(0)) if len(errors) else None
        wrong_ends = (self.can_end & (end.mean(0).numpy() > 0)) != rows.terminated
        return {
            "error": None if by_input is None else float(np.sqrt(np.square(by_input).mean())),
            "error_by_observation": None if by_input is None else (by_input * self.change_scale).tolist(),
            "end_error": float(wrong_ends.mean()),
            "held_out_rows": len(self.held_out),
            "training_rows": len(self.training),
        }

    def state(self) -> dict[str, Any]:
        return {
            "adam": adam_state(self.optimizer),
            "best": {str(index): weight.numpy() for index, weight in enumerate(self.best)},
            "best_losses": self.best_losses,
            "steps": self.steps,
        }

    def restore(self, state: dict[str, Any]) -> None:
        restore_adam(self.optimizer, state["adam"])
        self.best = [torch.tensor(state["best"][str(index)]) for index in range(len(self.best))]
        self.best_losses, self.steps = state["best_losses"], state["steps"]


def _moments(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unlike the policy's scale this has next to no floor: one step's change can be tiny and still matter."""
    mean, deviation = rows.mean(0, dtype=np.float64), rows.std(0, dtype=np.float64)
    return mean.astype(np.float32), np.maximum(deviation, 1e-6).astype(np.float32)
