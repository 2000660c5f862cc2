"""The likelihood less ridge / 2 times the squared parameters: a normal prior of variance 1 / ridge."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mlirl._core.declaring import check_settings
from mlirl.estimation.basics import Floats, parameter_vector
from mlirl.estimation.flexible.problem import Problem, Sample, flexible_fit, problem_of, split
from mlirl.estimation.newton import Ascent, finite_log_likelihood, lbfgs
from mlirl.estimation.settings import FitOptions, refuse_unused
from mlirl.settings.exact import PenalizedSettings

RIDGES = (100.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01)


@dataclass(eq=False)
class Penalized(PenalizedSettings):
    """A model whose parameters are shrunk toward 0, so that there can be one for each state or link.

    `estimate(Penalized(model), data)` gives the model's usual fit, without standard errors. The
    keywords are `ridge`, `free` and `held_out`; docs/flexible-utilities.md describes them.
    """

    model: Any

    def __post_init__(self) -> None:
        check_settings(self)

    def estimate(self, data: Any, *, method: str, options: FitOptions) -> Any:
        refuse_unused(method, options, model="A penalised fit", honoured="max_iterations seed")
        problem, limit = problem_of(self.model, data), options.max_iterations or 2000
        shrunk = 1 - parameter_vector(problem.names, dict.fromkeys(self.free, 1.0))
        theta, ridge, path = problem.start(), self.ridge, {}
        if ridge is None:
            training, validation = split(problem, self.held_out, options.seed)
            fits = {}
            for ridge in RIDGES:
                fits[ridge] = theta = climb(problem, training, theta, ridge * shrunk, limit, rough=True).point
                path[ridge] = finite_log_likelihood(validation.log_likelihood, problem.features @ theta)
                if max(list(path.values())[-2:]) < max(path.values()):
                    break
            # A gain that chance could give does not earn a weaker penalty.
            best = max(path.values())
            ridge = max(each for each in path if path[each] >= best - min(1, 0.05 * abs(best)))
            theta = fits[ridge] if path[ridge] > -np.inf else problem.start()
        found = climb(problem, problem.sample(np.arange(problem.units)), theta, ridge * shrunk, limit)
        advice = "Raise estimation.max_iterations or the ridge."
        return flexible_fit(
            problem,
            found.point,
            None,
            method="penalized",
            converged=found.converged,
            iterations=found.iterations,
            warnings=() if found.converged else (f"The fit did not converge. {advice}",),
            details={"ridge": ridge, "held_out_by_ridge": path},
        )


def climb(
    problem: Problem, sample: Sample, theta: Floats, ridges: Floats, limit: int, *, rough: bool = False
) -> Ascent[Floats]:
    """L-BFGS, which needs one solve a step, however many parameters there are."""
    features, tolerance = problem.features, 3e-2 if rough else 1e-4
    scale = np.sqrt(sample.counts @ features**2 + ridges)
    scale[scale == 0] = 1
    if np.count_nonzero(features) < features.size / 10:
        features = sparse.csr_array(features)

    def penalized(scaled: Floats) -> tuple[float, Floats]:
        theta = scaled / scale
        value, visits = sample.solve(features @ theta)
        gradient = (sample.counts - visits) @ features - ridges * theta
        return value - float(ridges @ theta**2) / 2, gradient / scale

    top, iterations, converged = lbfgs(penalized, theta * scale, tolerance, limit, 100 * tolerance)
    return Ascent(top.theta / scale, iterations, converged)
