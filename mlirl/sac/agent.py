"""The networks of one SAC agent and the update that trains them, apart from where rows come from."""

import math
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlirl._core.errors import TrainingError
from mlirl._core.spaces import Spaces
from mlirl.sac.compiler import Compiled, prepare_device, wants_bf16
from mlirl.sac.kernels.build import kernels_allowed, kernels_in_bf16
from mlirl.sac.kernels.sac import SacKernel
from mlirl.sac.objectives import WEIGHING, Batch, ContinuousObjective, DiscreteObjective, Objective
from mlirl.sac.policy import Policy
from mlirl.sac.replay import Transitions
from mlirl.sac.update import METRICS, SacState, Trainable, adam_step_size, update
from mlirl.settings import Compute, PolicySettings

WARM_UP_UPDATES = 500
FINAL_RATE_SHARE = 0.03
# With discrete actions, tuning aims at these shares of a uniform policy's entropy, at a run's start and end.
ENTROPY_SHARES = 0.8, 0.2

# A kernel takes one thread. Wider networks gain more from torch, if it has more than two.
WIDEST_ON_ONE_THREAD = 256


class Agent:
    """With a second thread, the kernel runs there while the caller gathers the next rows.

    The policy then acts with the weights from before the latest `train`. They change only within that call,
    so a run does not depend on which thread is quicker, or on who looks at it.
    """

    def __init__(
        self,
        spaces: Spaces,
        settings: PolicySettings,
        gamma: float,
        compute: Compute,
        rng: np.random.Generator,
    ) -> None:
        self.spaces, self.settings, self.gamma, self.rng = spaces, settings, gamma, rng
        self.device = prepare_device(compute)
        self.objective = self.make_objective(wants_bf16(compute))
        self.objective.pessimism = settings.pessimism
        self._sac = SacState.initial(self.objective, settings.temperature, rng, self.device)
        self.updates = 0
        self._metrics: dict[str, float] = {}
        self._running: tuple[Future[list[float]], np.ndarray] | None = None  # with the rewards that it has
        size = spaces.observation_size
        self.policy = Policy(spaces, {}, np.zeros(size, np.float32), np.ones(size, np.float32))

        def whole_update(sac: SacState, batch: Batch, noise: Tensor, rates: Tensor) -> Tensor:
            return update(self.objective, sac, batch, noise, rates)

        self.update = Compiled(whole_update, compute)
        too_wide = compute.threads > 2 and settings.width > WIDEST_ON_ONE_THREAD
        self.uses_kernels = kernels_allowed(compute) and not too_wide
        self.compute = compute
        self._share_weights()

    @property
    def sac(self) -> SacState:
        self._wait()
        return self._sac

    @property
    def metrics(self) -> dict[str, float]:
        self._wait()
        return self._metrics

    @property
    def overlaps(self) -> bool:
        return self.compute.threads > 1 and self.kernel is not None

    @cached_property
    def _second_thread(self) -> ThreadPoolExecutor:
        # Each thread has its own switch for denormals, which are very slow.
        return ThreadPoolExecutor(1, initializer=torch.set_flush_denormal, initargs=(True,))

    @cached_property
    def kernel(self) -> SacKernel | None:
        if not self.uses_kernels:
            return None
        kernel = self.make_kernel()
        if kernel is None:
            self.update.stay_eager()  # torch.compile needs the compiler that has just failed.
        return kernel

    def make_kernel(self) -> SacKernel | None:
        """It must have the losses of `make_objective`."""
        loss = WEIGHING if self.objective.weighs_errors else {}
        return SacKernel.of(self.spaces, self.settings, kernels_in_bf16(self.compute), **loss)

    def choose_losses(self, pessimism: float, weigh_errors: bool) -> None:
        """They are compiled into the update, so this comes before the first one."""
        objective = self.objective
        self.settings, objective.pessimism = replace(self.settings, pessimism=pessimism), pessimism
        if weigh_errors and isinstance(objective, ContinuousObjective) and not objective.weighs_errors:
            critic = objective.weigh_errors(self.sac.critic.weights)
            self._sac = self.sac._replace(critic=Trainable.of(critic), target=critic.clone())
        vars(self).pop("kernel", None)  # With a second thread, one has been built already.

    def make_objective(self, bf16: bool) -> Objective:
        spaces, shape = self.spaces, (self.settings.width, self.settings.normalize, bf16)
        if spaces.discrete:
            return DiscreteObjective(spaces.observation_size, spaces.action_groups, *shape)
        return ContinuousObjective(spaces.observation_size, spaces.action_size, *shape)

    def _share_weights(self, acting: np.ndarray | None = None) -> None:
        self._acting = self.sac.actor.weights.cpu().numpy() if acting is None else acting
        if self.overlaps:
            self._acting = self._acting.copy()
        self.policy.weights = self.objective.actor_layout.views(self._acting)

    def train(
        self,
        rows: Transitions,
        rewards: np.ndarray,
        cloning: np.ndarray,
        progress: float,
        masks: np.ndarray | None = None,
    ) -> None:
        """Make one call of the update for each entry of the leading axis.

        All arrays are (calls, policy_delay * batch_size, ...), and must not be changed afterwards.
        `progress` runs from 0 to 1 over the run. `masks` are those of `Replay`, if the simulator has any.
        """
        settings, calls, log_choices = self.settings, len(rewards), self.spaces.log_choices
        if masks is None:
            noises = self.noise(rows.actions.shape), self.noise(rows.actions[:, : settings.batch_size].shape)
        else:
            noises = masks[:, :, 1], masks[:, -settings.batch_size :, 0]
            # The entropy that tuning aims at must be within reach.
            allowed = np.add.reduceat(1 - noises[1], self.spaces.choices.offsets, -1)
            log_choices = float(np.log(allowed).sum(-1).mean())
        columns = (
            rows.observations,
            rows.actions,
            rows.next_observations,
            rewards,
            self.gamma * (1 - rows.terminated),
            cloning,
            *noises,
            np.array([self._rates(progress, call, log_choices) for call in range(calls)], np.float32),
            self.policy.mean,
            self.policy.scale,
        )
        self.updates += calls * settings.policy_delay
        if self.kernel and self.overlaps and progress < 1:
            self._share_weights()
            self._running = self._second_thread.submit(self.kernel, self.sac, columns), rewards
        else:
            self._record(
                self.kernel(self.sac, columns) if self.kernel else self._update_in_torch(columns), rewards
            )
            self._share_weights()

    def _wait(self) -> None:
        if self._running:
            self._record(self._running[0].result(), self._running[1])
            self._running = None

    def _record(self, metrics: list[float], rewards: np.ndarray) -> None:
        self._metrics = dict(zip(METRICS, metrics, strict=True))
        if not math.isfinite(sum(metrics)):
            part = "policy" if np.isfinite(rewards).all() else "reward"
            raise TrainingError(f"SAC's loss is no longer finite. Try a lower recipe.{part}.learning_rate.")

    def noise(self, shape: tuple[int, ...]) -> np.ndarray:
        return (
            np.zeros(shape, np.float32)
            if self.spaces.discrete
            else self.rng.standard_normal(shape, np.float32)
        )

    @torch.no_grad()
    def _update_in_torch(self, columns: Sequence[np.ndarray]) -> list[float]:
        observations, actions, next_observations, *others, mean, scale = columns
        columns = ((observations - mean) / scale, actions, (next_observations - mean) / scale, *others)
        # Copies, since torch aligns its own memory, and the rounding of a product can depend on alignment.
        tensors = [torch.tensor(column, device=self.device).contiguous() for column in columns]
        for *batch, noise, rates in zip(*(tensor.unbind() for tensor in tensors), strict=True):
            metrics = self.update(self.sac, Batch(*batch), noise, rates)
        return metrics.tolist()

    def _rates(self, progress: float, call: int, log_choices: float) -> list[float]:
        settings, actions = self.settings, self.spaces.action_size
        rate = settings.learning_rate
        if settings.schedule:
            rate *= min(1, (self.updates + 1) / WARM_UP_UPDATES)
            rate *= max(FINAL_RATE_SHARE, min(1, 2 * (1 - progress)))
        tau = 1 - (1 - settings.tau) ** settings.policy_delay
        first, last = ENTROPY_SHARES
        share = first + (last - first) * (progress if settings.schedule else 1)
        aim, tuned = settings.target_entropy or 0.0, settings.target_entropy is not None
        target_entropy = share * log_choices if self.spaces.discrete else aim * actions
        done = self.updates // settings.policy_delay + call
        return [
            tau,
            target_entropy,
            adam_step_size(settings.learning_rate * tuned, done + 1),
            adam_step_size(rate, done + 1),
            *(
                adam_step_size(rate, done * settings.policy_delay + 1 + k)
                for k in range(settings.policy_delay)
            ),
        ]

    def state(self) -> dict[str, Any]:
        return {
            "tensors": {name: tensor.cpu().numpy() for name, tensor in self.sac.tensors().items()},
            "mean": self.policy.mean,
            "scale": self.policy.scale,
            "updates": self.updates,
            "pessimism": self.settings.pessimism,
            "weighs_errors": self.objective.weighs_errors,
            "metrics": self.metrics,
        } | ({"acting": self._acting} if self.overlaps else {})

    def restore(self, state: dict[str, Any]) -> None:
        pessimism = self.settings.pessimism if state["pessimism"] is None else state["pessimism"]
        self.choose_losses(pessimism, state["weighs_errors"])
        for name, tensor in self.sac.tensors().items():
            tensor.copy_(torch.tensor(state["tensors"][name]))
        self.policy.mean, self.policy.scale = state["mean"], state["scale"]
        self.updates, self._metrics = state["updates"], state["metrics"]
        self._share_weights(state.get("acting") if self.overlaps else None)
