"""What every estimator returns."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from mlirl._core.errors import InputError
from mlirl._io.files import PathLike
from mlirl.estimation import storage
from mlirl.estimation.basics import GAMMA, Floats, listed, parameter_vector
from mlirl.estimation.newton import invert_information
from mlirl.estimation.summary import coefficient_table, summary_table

STEP = 1e-3  # in standard errors, for the delta method

# An expression in the parameters' names, or a function of the dict of parameters.
Quantity = str | Callable[[dict[str, float]], Any]


class LogLikelihood(NamedTuple):
    choices: float
    transitions: float
    outcomes: float = 0.0  # of wages and their like

    @property
    def total(self) -> float:
        return sum(self)


class WaldTest(NamedTuple):
    statistic: float
    degrees_of_freedom: int
    p_value: float


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimate:
    """A fitted model. `print(fit)` shows its summary.

    Attributes:
        method: the estimator's name.
        parameters: the estimates, by name. With types: "type1:NAME"..., the common ones, "share:type1"...
        covariance: in the order of `parameters`; NaN in the rows of a parameter with no standard error.
        observations: the number of choices that the likelihood scores.
        objective: "likelihood" or "surrogate".
        covariance_method: "hessian", "sandwich", "bhhh", "bootstrap" or "none".
        unidentified: parameters that the data cannot pin down.
        warnings: what a reader of the figures must know. Every summary repeats them.
        details: further entries for `to_dict`, such as the discount.
        model: the model with its transitions as estimated. It answers `score`, `scenario` and their like.
        sample: what the model keeps of the data for those answers, such as where the units started.
        policy: the fitted agent. For a table of states, `policy[s, a]`, or with a horizon `policy[t, s, a]`.
        types: with unobserved types, a fit for each, the commonest first.
        draws: with the bootstrap, a row of estimates for each draw that converged.
    """

    method: str
    parameters: Mapping[str, float]
    covariance: Floats
    log_likelihood: LogLikelihood
    converged: bool
    iterations: int
    observations: int
    units: int
    objective: str = "likelihood"
    covariance_method: str = "hessian"
    unidentified: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    model: Any = None
    sample: Any = None
    policy: Any = None
    types: tuple["Estimate", ...] = ()
    draws: Floats | None = None
    point: Floats | None = None  # where the search stopped, which `parameters` may withhold
    inverse_information: Floats | None = None  # with `mean_weight`, for tests on weighted or clustered data
    mean_weight: float | None = None
    unit_labels: tuple[str, ...] = ()
    type_probabilities: Floats | None = None  # (units, types)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def values(self) -> Floats:
        """The estimates as a vector."""
        return np.array(list(self.parameters.values()), dtype=float) if self.point is None else self.point

    @property
    def theta(self) -> Floats:
        """The utility's parameters, without an estimated discount."""
        return self.values[: len(self.model.names)]

    @property
    def standard_errors(self) -> dict[str, float]:
        return dict(zip(self.parameters, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Normal confidence intervals."""
        frame = _tested(self.parameters, self.standard_errors, level)
        return {name: (lower, upper) for name, lower, upper in frame[["lower", "upper"]].itertuples()}

    def summary(self) -> str:
        """The estimates with their standard errors, z tests and 95% intervals, and the facts of the fit."""
        return coefficient_table(self)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One row a parameter: estimate, standard_error, z, p_value, lower, upper. NaN if not identified."""
        frame = _tested(self.parameters, self.standard_errors, level)
        frame.loc[list(self.unidentified)] = np.nan
        return frame.rename_axis("parameter")

    def to_latex(self) -> str:
        """The summary table, as a LaTeX tabular."""
        return summary_table(self, style="latex")

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json."""
        parts = self.log_likelihood._asdict()
        if not parts["outcomes"]:
            del parts["outcomes"]
        return {
            "method": self.method,
            "objective": self.objective,
            "parameters": dict(self.parameters),
            "standard_errors": self.standard_errors,
            "covariance": self.covariance.tolist(),
            "covariance_method": self.covariance_method,
            "log_likelihood": {**parts, "total": self.log_likelihood.total},
            "converged": bool(self.converged),
            "iterations": int(self.iterations),
            "observations": int(self.observations),
            "units": int(self.units),
            "unidentified": list(self.unidentified),
            "warnings": list(self.warnings),
            **self.details,
        }

    def save(self, path: PathLike) -> None:
        """Write the fit with its model to one file, or to fit.npz in a folder. `load_fit` opens it."""
        storage.save(self, path)

    def answers(self, question: str) -> bool:
        """Whether `ask` has an answer."""
        return hasattr(self.model, question)

    def ask(self, question: str, *arguments: Any, **keywords: Any) -> Any:
        """Call the model's method of that name, with this fit as its first argument."""
        if not self.answers(question):
            raise InputError(f"The fit of a {type(self.model).__name__} has no {question}.")
        return getattr(self.model, question)(self, *arguments, **keywords)

    def score(self, data: Any) -> float:
        """The log-likelihood of the choices of other units. With types, each is drawn by `shares`."""
        return float(self.ask("score", data))

    def probabilities(self, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        """The fitted choice probabilities, beside the observed shares."""
        return self.ask("probabilities", *arguments, **keywords)

    def simulate(self, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        """A panel drawn from the fitted model, in the columns of the data."""
        return self.ask("simulate", *arguments, **keywords)

    @property
    def shares(self) -> Floats:
        """Each unobserved type's share of the units."""
        return self.values[-len(self.types) :] if self.types else np.ones(1)

    def posterior(self) -> pd.DataFrame:
        """Each unit's probability of being of each type, given its choices."""
        if not self.types:
            raise InputError("This fit has one type. Estimate it with types=2.")
        columns = [f"type{number}" for number in range(1, len(self.types) + 1)]
        return pd.DataFrame(self.type_probabilities, pd.Index(self.unit_labels, name="unit"), columns)

    def by_type(self, values: Floats) -> list[tuple[float, Floats, "Estimate"]]:
        """Each type's share, parameters and fit, if all the parameters were `values`."""
        if not self.types:
            return [(1.0, values, self)]
        named, found = dict(zip(self.parameters, values, strict=True)), []
        for number, fit in enumerate(self.types, start=1):
            own = [named.get(f"type{number}:{name}", named.get(name)) for name in fit.parameters]
            found.append((float(named[f"share:type{number}"]), np.array(own), fit))
        return found

    def shift(self, parameters: Mapping[str, float]) -> Floats:
        """The change in `values` that gives these parameters. A name without "type1:" sets it for all."""
        names, given = list(self.parameters), dict[str, float]()
        for name, value in parameters.items():
            typed = [each for k in range(len(self.types)) if (each := f"type{k + 1}:{name}") in names]
            given |= dict.fromkeys(typed or [name], value)
        known = names[: len(names) - len(self.types)]
        target = np.append(parameter_vector(known, given), np.zeros(len(self.types)))
        return np.where(np.isin(names, list(given)), target - self.values, 0.0)

    @property
    def undetermined(self) -> list[str]:
        """The `unidentified` parameters, but for a discount that was kept as it was given."""
        return [name for name in self.unidentified if name != GAMMA or "gamma_profile" not in self.details]

    def check_identified(self) -> None:
        """Refuse a counterfactual that the data cannot settle."""
        if lost := self.undetermined:
            raise InputError(
                f"The answer could depend on {listed(lost)}, which the data cannot identify. "
                "Hold some at a value with the option fixed, or drop them, and estimate again."
            )

    def with_errors(self, function: Callable[[Floats], Any]) -> tuple[Floats, Floats]:
        """An array that depends on `values`, and its standard errors by the delta method."""
        figures, loadings = self._linearised(function, central=False)
        return figures, np.sqrt((loadings**2).sum(axis=0))

    def delta_method(
        self, quantities: Quantity | Sequence[Quantity] | Mapping[str, Quantity], level: float = 0.95
    ) -> pd.DataFrame:
        """Functions of the parameters, with the columns of `to_frame`.

        Each is an expression such as "-enter:size / enter:price", or a function of the dict of parameters.
        """
        named = _named(quantities)
        figures, loadings = self._quantities(list(named.values()))
        errors = np.sqrt((loadings**2).sum(axis=0))
        return _tested(dict(zip(named, figures, strict=True)), dict(zip(named, errors, strict=True)), level)

    def wald_test(self, hypotheses: Quantity | Sequence[Quantity] | Mapping[str, float]) -> WaldTest:
        """Test restrictions jointly: "RC = 10", ["a = b", "c / d = 2"], or values by name.

        An expression without "=", or a function of the dict of parameters, is tested against 0.
        """
        if isinstance(hypotheses, Mapping):
            hypotheses = [f"{name} = {float(value)}" for name, value in hypotheses.items()]
        gaps, loadings = self._quantities(list(_named(hypotheses).values()), equations=True)
        covariance = loadings.T @ loadings
        if not np.isfinite(covariance).all() or not np.diag(covariance).all():
            raise InputError(
                "A restriction has no standard error: its parameters are fixed or not identified, or the "
                "fit has no standard errors. Test parameters that were estimated."
            )
        inverse = invert_information(covariance, tolerance=1e-8)[0]
        if not np.allclose(
            covariance @ inverse @ gaps, gaps, rtol=1e-4, atol=1e-4 * np.diag(covariance) ** 0.5
        ):
            raise InputError("The restrictions contradict each other, or outnumber the clusters. Drop one.")
        statistic, degrees = float(gaps @ inverse @ gaps), round(np.trace(covariance @ inverse))
        return WaldTest(statistic, degrees, float(chdtrc(degrees, statistic)))

    def _quantities(self, quantities: list[Quantity], *, equations: bool = False) -> tuple[Floats, Floats]:
        names = list(self.parameters)
        functions = [each if callable(each) else _compiled(each, names, equations) for each in quantities]

        def evaluate(values: Floats) -> Floats:
            parameters = dict(zip(names, values.tolist(), strict=True))
            return np.array([float(function(parameters)) for function in functions])

        figures, loadings = self._linearised(evaluate, central=True)
        # Whatever moves with a parameter that is not identified is not identified either.
        for name in self.unidentified:
            moved = evaluate(self.values + STEP * (np.array(names) == name)) != figures
            figures[moved] = loadings[:, moved] = np.nan
        return figures, loadings

    def _linearised(self, function: Callable[[Floats], Any], *, central: bool) -> tuple[Floats, Floats]:
        """The function, and its response to one standard deviation along each axis of the covariance.

        A parameter with no standard error, such as one at the end of its range, is taken as known.
        """
        figures, variances = np.asarray(function(self.values), dtype=float), np.diag(self.covariance)
        if np.isnan(variances).any() and not (variances > 0).any():
            return figures, np.full((1, *figures.shape), np.nan)
        scale = np.sqrt(np.where(variances > 0, variances, 1.0))
        sizes, axes = np.linalg.eigh(np.nan_to_num(self.covariance) / np.outer(scale, scale))
        loadings, is_discount = [np.zeros_like(figures)], np.array(list(self.parameters)) == GAMMA
        for size, axis in zip(sizes[sizes > 1e-12], axes.T[sizes > 1e-12], strict=True):
            # Downwards in the discount, which keeps it below 1.
            step = -np.copysign(STEP, axis @ is_discount) * np.sqrt(size) * axis * scale
            behind = function(self.values - step) if central else figures
            loadings.append((function(self.values + step) - behind) / (2 * STEP if central else STEP))
        return figures, np.array(loadings)


def load_fit(path: PathLike) -> Estimate:
    """Open a fit that `Estimate.save` wrote, or the one in a run's folder. No code in the file is run."""
    fit = storage.load(path)
    if not isinstance(fit, Estimate):
        raise InputError(f"{path} does not hold a fit.")
    return fit


def critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but must lie between 0 and 1, as 0.95 does.")
    return float(ndtri(0.5 + level / 2))


def _tested(estimates: Mapping[str, float], errors: Mapping[str, float], level: float) -> pd.DataFrame:
    frame = pd.DataFrame({"estimate": estimates, "standard_error": errors}, dtype=float)
    z, width = frame.estimate / frame.standard_error.where(frame.standard_error > 0), critical_value(level)
    lower, upper = (frame.estimate + sign * width * frame.standard_error for sign in (-1, 1))
    return frame.assign(z=z, p_value=2 * ndtr(-z.abs()), lower=lower, upper=upper)


def _named(quantities: Any) -> dict[str, Quantity]:
    if isinstance(quantities, Mapping):
        return dict(quantities)
    several = [quantities] if isinstance(quantities, str) or callable(quantities) else quantities
    return {each if isinstance(each, str) else f"function {at + 1}": each for at, each in enumerate(several)}


def _compiled(text: str, names: list[str], equation: bool) -> Callable[[dict[str, float]], float]:
    """Names such as "enter:C(turn)[T.1]" are no identifiers, so each is replaced by one, longest first."""
    from mlirl.estimation.formulas import Expression  # formulaic is slow to import

    aliases = {name: f"parameter_{index}" for index, name in enumerate(names)}
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(rf"`?(?<![\w:])({pattern})(?![\w:])`?", lambda match: aliases[match[1]], text)
    if equation and len(sides := re.split(r"(?<![<>!=])==?", plain)) == 2:
        plain = "({}) - ({})".format(*sides)
    unknown = re.findall(r"(?<![\w.])(?!parameter_\d)[^\W\d][\w:]*+(?!\()", plain)
    if unknown or re.search("[=<>,]", re.sub(r"\(.*\)", "", plain)):
        cause = f"The fit has no parameter {unknown[0]}" if unknown else f"{text!r} is not one expression"
        raise InputError(f"{cause}. Write arithmetic in {listed(names)}; give several as a list.")
    expression = Expression(plain)
    columns = list(aliases.values())
    return lambda parameters: expression.numbers(pd.DataFrame([parameters.values()], columns=columns))[0]
