"""A panel of choices in a tabular model, as a flexible utility sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlirl._core.errors import InputError
from mlirl.estimation.estimators import Stopping
from mlirl.estimation.formulas import Formula
from mlirl.estimation.from_data.tabulated import Tabulated
from mlirl.estimation.from_data.utility import Tables, Utility
from mlirl.estimation.likelihood import Objective, agent_visits, row_weights
from mlirl.estimation.model import ChoiceModel, Floats, as_panel
from mlirl.estimation.panel import Integers
from mlirl.estimation.result import Estimate, LogLikelihood
from mlirl.estimation.search import finite_start
from mlirl.tabular import MDP, SoftSolution, soft_policy_iteration, soft_policy_step
from mlirl.tabular.checks import as_floats
from mlirl.tabular.ending import final_states


class States(NamedTuple):
    """What a network may see of some states. `frame` has their columns, in a model made from a table."""

    features: Floats
    frame: Any


@dataclass(frozen=True, eq=False)
class StateInputs:
    """A `formula` of the state, the `given` rows, or else the state's features, and then the action.

    The network applies to the `termed` actions, in states that have not `ended`.
    """

    formula: Formula | None
    given: Floats | None
    termed: np.ndarray
    ended: np.ndarray

    def __call__(self, states: States) -> tuple[Floats, np.ndarray]:
        count, actions = states.features.shape[:2]
        own, live = states.features if self.given is None else self.given, ~self.ended
        if self.formula:
            own = self.formula(states.frame).matrix
            live = np.arange(count) < len(own)
        rows = own.reshape(len(own), own.size // len(own))[np.minimum(np.arange(count), len(own) - 1)]
        inputs = np.hstack([rows.repeat(actions, axis=0), np.tile(np.eye(actions), (count, 1))])
        return inputs, np.outer(live, self.termed).ravel()


class ChoiceSample:
    def __init__(self, model: ChoiceModel, weights: Floats) -> None:
        self._model, self._objective = model, Objective.counted(model.stationary, weights)
        self._last: SoftSolution | None = None
        self.counts = self._over_periods(self._objective.weights)

    def log_likelihood(self, utility: Floats) -> float:
        return self._objective.choice_term(self._optimum(utility).log_policy)

    def solve(self, utility: Floats) -> tuple[float, Floats]:
        agent = self._optimum(utility)
        return self._objective.choice_term(agent.log_policy), self._visits(agent)

    def improve(self, utility: Floats, /) -> Floats:
        """One soft policy step: equations 14 to 16 of the paper."""
        policy, self._last = (self._last or self._optimum(utility)).policy, None
        self._last = soft_policy_step(self._mdp(utility), policy, self._model.gamma)
        return self._visits(self._last)

    def _optimum(self, utility: Floats) -> SoftSolution:
        guess = self._last.relative_value if self._last else None
        self._last = soft_policy_iteration(
            self._mdp(utility), self._model.gamma, tolerance=1e-10, start=guess
        )
        return self._last

    def _mdp(self, utility: Floats) -> MDP:
        mdp, tiled = self._model.stationary.mdp, np.tile(utility, self._model.horizon or 1)
        padded = np.pad(tiled, (0, mdp.rewards.size - tiled.size))
        return mdp.with_rewards(mdp.rewards + padded.reshape(mdp.rewards.shape))

    def _visits(self, agent: SoftSolution) -> Floats:
        return self._over_periods(agent_visits(self._model.stationary, self._objective, agent.policy))

    def _over_periods(self, table: Floats) -> Floats:
        return self._model.by_period(table).reshape(-1, self._model.mdp.rewards.size).sum(axis=0)


class ChoiceProblem:
    def __init__(self, specification: Any, data: Any) -> None:
        panel = as_panel(specification, data)
        self._stage = specification.first_stage(panel)
        self._model = model = self._stage.model
        self._rows, self.units, self.names = model.located(panel), panel.units, tuple(model.names)
        self.features = model.features.reshape(model.mdp.rewards.size, len(model.names))
        frame = model.state_columns(np.arange(model.listed_states)) if model.from_table else None
        self.subject = States(model.features, frame)

    def sample(self, units: np.ndarray) -> ChoiceSample:
        # The penalty would mean less the larger the weights, whose scale is arbitrary.
        return ChoiceSample(self._model, self._weights(units) / self._rows.weights.mean())

    def start(self) -> Floats:
        if self._model.gamma < 1 or self._model.horizon:
            return np.zeros(len(self.names))
        objective = Objective.of(self._model, self._rows, "likelihood")
        stopping = Stopping(tolerance=0.1, max_iterations=100)
        return finite_start(self._model, objective, np.zeros(len(self.names)), stopping)

    def inputs(self, given: Any) -> Callable[[States], tuple[Floats, np.ndarray]]:
        """The state and the action. An action without terms keeps its utility, which anchors the others'."""
        model, (size, actions) = self._model, self._model.mdp.rewards.shape
        if given is None and model.from_table:
            given = " + ".join(f"`{name}`" for name in self.subject.frame.columns)
        if isinstance(given, str) != model.from_table:
            raise InputError(
                "inputs is a formula for a model from model_from_data, and otherwise an array with a row "
                "for each state."
            )
        formula = Formula(given) if isinstance(given, str) else None
        if given is not None and not formula:
            given = as_floats(given, "inputs")
            if given.shape[:1] != (size,) or not np.isfinite(given).all():
                raise InputError(f"inputs has shape {given.shape}, but needs {size} rows of finite numbers.")
        termed = model.features.any(axis=(0, 2)) if model.features.any() else np.arange(actions) > 0
        ended = final_states(model.mdp) & (model.gamma == 1 and not model.horizon)
        return StateInputs(formula, None if formula else given, termed, ended)

    def result(self, theta: Floats, added: Callable[[States], Floats] | None, **figures: Any) -> Estimate:
        model, rows = self._model, self._rows
        if added:
            known = model.mdp.rewards + added(self.subject).reshape(model.mdp.rewards.shape)
            model = replace(model, mdp=model.mdp.with_rewards(known))
            if isinstance(model, Tabulated):
                utility = WithNetwork(**vars(model.source.utility), added=added)
                model = replace(model, source=replace(model.source, utility=utility))
        solution = model.stationary.solve(theta)
        objective = Objective.counted(model.stationary, self._weights(np.arange(self.units)))
        figures["details"] |= {"gamma": model.gamma, **self._stage.details}
        parts = LogLikelihood(objective.choice_term(solution.log_policy), self._stage.log_likelihood)
        return Estimate(
            log_likelihood=parts, **model.fitted(rows, objective.weights, solution.policy), **figures
        )

    def _weights(self, units: np.ndarray) -> np.ndarray:
        rows, mdp = self._rows, self._model.stationary.mdp
        weights = row_weights(self._model, rows, "likelihood")[0] * np.isin(rows.unit, units)
        return np.bincount(rows.state * mdp.n_actions + rows.action, weights, mdp.rewards.size)


@dataclass(frozen=True, eq=False, kw_only=True)
class WithNetwork(Utility):
    """Keeps the network when a score or a scenario builds the model again on other states."""

    added: Callable[[States], Floats]

    def tables(self, keys: Integers) -> Tables:
        names, features, known = super().tables(keys)
        states = States(features, self.grid.frame(self.grid.codes(keys)))
        return Tables(names, features, known + self.added(states).reshape(known.shape))
