"""What a flexible utility needs of a model: the same for moves on a network and for states and actions."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from mlirl._core.errors import InputError
from mlirl.estimation.model import Floats
from mlirl.estimation.result import Estimate


class Sample(Protocol):
    """Some units' choices. A utility is one number for each alternative: a move, or a state and an action."""

    counts: Floats

    def log_likelihood(self, utility: Floats) -> float: ...

    def solve(self, utility: Floats) -> tuple[float, Floats]:
        """The log-likelihood and the optimal agent's visits. The gradient is `counts` less those."""

    def improve(self, utility: Floats, /) -> Floats:
        """The agent's visits after one improvement of its policy."""


class Problem(Protocol):
    """A model and its data. `features` has a row for each alternative, to which known payoffs are added."""

    subject: Any  # what `inputs` are taken of
    names: tuple[str, ...]
    features: Floats
    units: int

    def sample(self, units: np.ndarray) -> Sample: ...

    def start(self) -> Floats:
        """Parameters under which the values are finite."""

    def inputs(self, given: Any) -> Callable[[Any], tuple[Floats, np.ndarray]]:
        """From a `subject`, perhaps a changed one, to a network's inputs and where it applies."""

    def result(self, theta: Floats, added: Callable[[Any], Floats] | None, **figures: Any) -> Estimate:
        """The fit whose utility is the linear part plus what is `added` for a subject."""


def problem_of(model: Any, data: Any) -> Problem:
    if hasattr(model, "first_stage"):
        from mlirl.estimation.flexible.choices import ChoiceProblem

        return ChoiceProblem(model, data)
    from mlirl.estimation.flexible.routes import NetworkModel, RouteProblem

    if not isinstance(model, NetworkModel):
        raise InputError(f"Give a choice model or a network_model, not a {type(model).__name__}.")
    return RouteProblem(model, data)


def split(problem: Problem, held_out: float, seed: int) -> tuple[Sample, Sample]:
    """The units to fit to, and a random share of whole units to judge by."""
    if problem.units < 2:
        raise InputError(
            "Holding units out takes at least two. Add data, or use Penalized with a ridge of your own."
        )
    order = np.random.default_rng(seed).permutation(problem.units)
    count = int(np.clip(round(held_out * problem.units), 1, problem.units - 1))
    return problem.sample(order[count:]), problem.sample(order[:count])


def flexible_fit(problem: Problem, theta: Floats, added: Any, **facts: Any) -> Estimate:
    """Shrunken estimates are biased, so they get no standard errors."""
    parameters, none = (
        dict(zip(problem.names, theta.tolist(), strict=True)),
        np.full((len(theta),) * 2, np.nan),
    )
    return problem.result(
        theta, added, parameters=parameters, covariance=none, covariance_method="none", **facts
    )
