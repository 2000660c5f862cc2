"""A model's linear utility plus a neural network, fitted by ML-IRL and stopped early on held-out units."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from mlirl._core.declaring import check_settings
from mlirl._core.loop import ml_irl
from mlirl.estimation.basics import Floats
from mlirl.estimation.flexible.problem import flexible_fit, problem_of, split
from mlirl.estimation.flexible.ridge import climb
from mlirl.estimation.newton import finite_log_likelihood
from mlirl.estimation.settings import FitOptions, refuse_unused
from mlirl.settings.exact import NeuralSettings
from mlirl.tabular.ending import NoFiniteValuesError

VALIDATION_INTERVAL = 10
LEAST_GAIN = 1e-3  # as a share of the held-out log-likelihood


@dataclass(frozen=True, eq=False)
class Network:
    """The fitted network's part of the utility. It is plain arrays, so that a saved fit needs no torch.

    Attributes:
        inputs: as `Problem.inputs` gives.
        layers: each one's weights and biases, with SiLU between them.
    """

    inputs: Callable[[Any], tuple[Floats, np.ndarray]]
    layers: list[tuple[Floats, Floats]]

    def __call__(self, subject: Any) -> Floats:
        values, applies = self.inputs(subject)
        for weights, biases in self.layers[:-1]:
            values = values @ weights + biases
            values *= expit(values)
        return (values @ self.layers[-1][0] + self.layers[-1][1])[:, 0] * applies


@dataclass(eq=False)
class NeuralUtility(NeuralSettings):
    """A choice model or `network_model` with a network added to its utility. Needs torch.

    `estimate(NeuralUtility(model), data)` gives the model's usual fit, without standard errors. Its
    `parameters` are the linear part's. The keywords are `inputs`, `hidden`, `ridge`, `held_out`,
    `learning_rate` and `patience`; docs/flexible-utilities.md describes them.
    """

    model: Any

    def __post_init__(self) -> None:
        check_settings(self)

    def estimate(self, data: Any, *, method: str, options: FitOptions) -> Any:
        from mlirl.estimation.flexible.network_reward import NetworkReward  # imports torch

        refuse_unused(method, options, model="A neural utility", honoured="max_iterations seed")
        problem, limit = problem_of(self.model, data), options.max_iterations or 3000
        inputs = problem.inputs(self.inputs)
        training, validation = split(problem, self.held_out, options.seed)
        start = problem.start()
        start = climb(problem, training, start, np.full(len(start), 1e-6), 200, rough=True).point
        reward = NetworkReward(problem.features, start, *inputs(problem.subject), self, options.seed)

        curve = {0: finite_log_likelihood(validation.log_likelihood, reward.model)}
        best, best_step, last_gain, steps = reward.state(), 0, 0, 0
        while steps < limit and steps - last_gain < self.patience:
            count = min(VALIDATION_INTERVAL, limit - steps)
            steps += count
            curve[steps] = -np.inf
            with suppress(NoFiniteValuesError):
                list(itertools.islice(ml_irl(training, reward, training.counts), count))
                curve[steps] = validation.log_likelihood(reward.model)
            if curve[steps] == -np.inf:  # A step made some loop pay.
                reward.restore(best, slower=True)
            if curve[steps] > curve[last_gain] * (1 + LEAST_GAIN * np.sign(curve[last_gain])):
                last_gain = steps
            if curve[steps] > curve[best_step]:
                best, best_step = reward.state(), steps
        reward.restore(best)

        settled, warnings = steps - last_gain >= self.patience, []
        if not settled:
            warnings.append(f"Training was cut short after {steps} steps. Raise estimation.max_iterations.")
        if best_step == 0:
            warnings.append("The network did not help on the held-out units, so the utility is linear.")
        return flexible_fit(
            problem,
            reward.theta,
            Network(inputs, reward.layers()),
            method="neural",
            converged=settled,
            iterations=steps,
            warnings=tuple(warnings),
            details={"ridge": self.ridge, "best_step": best_step, "held_out_by_step": curve},
        )
