"""The fit of a model with a hidden state, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Floats, parameter_vector
from mlirl.estimation.counterfactuals import Agent
from mlirl.estimation.hidden.buses import BusDynamics
from mlirl.estimation.hidden.dynamics import Tables
from mlirl.estimation.hidden.filtering import ObservationLikelihood, beliefs_along, joined, mean_beliefs
from mlirl.estimation.hidden.model import HiddenModel
from mlirl.estimation.hidden.policy import MAX_ENTRIES, BeliefPolicy, Simulation, on_grid, reader_of, simulate
from mlirl.estimation.hidden.second_stage import check_choices, scored_rows
from mlirl.estimation.hidden.specification import HiddenOptions, Specification
from mlirl.estimation.model import ChoiceModel, shares_table
from mlirl.estimation.panel import Panel
from mlirl.estimation.result import Estimate


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class HiddenFit(Estimate):
    """An `Estimate` whose `model` is the fitted `HiddenModel`, and whose `policy` is a `BeliefPolicy`.

    Attributes:
        tables: the fitted dynamics, in the layout of their family.
        beliefs: the agent's belief at each row of `panel`, of shape (rows, hidden states). It is NaN where it
            depends on periods that the panel lacks.
        free_parameters: how many numbers were estimated, first beliefs included.
    """

    model: HiddenModel
    policy: BeliefPolicy
    tables: Tables
    beliefs: np.ndarray
    free_parameters: int
    panel: Panel
    specification: Specification
    options: HiddenOptions

    @property
    def estimate(self) -> "HiddenFit":
        """The fit itself."""
        return self

    @property
    def theta(self) -> Floats:
        return self.values[: len(self.specification.names)]

    @property
    def is_bus(self) -> bool:
        return isinstance(self.specification.dynamics, BusDynamics)

    @property
    def first_beliefs(self) -> np.ndarray:
        return self.beliefs[self.panel.first]

    @property
    def known(self) -> np.ndarray:
        """The rows at which the belief is known."""
        return np.isfinite(self.beliefs[:, 0])

    def filter(self, panel: Any, *, first_belief: object) -> np.ndarray:
        """The beliefs along other histories, which are read as the fit read its own."""
        specification = self.specification
        return beliefs_along(specification.dynamics, self.tables, specification.panel(panel), first_belief)

    def score(self, data: Any) -> float:
        """The log-likelihood of the choices of other units. Each begins as the fitted ones did on average."""
        panel, rows, chances = self._chances(data)
        return float(panel.weights[rows] @ np.log(chances[rows, panel.action[rows]]))

    def probabilities(self, data: Any = None) -> pd.DataFrame:
        """Observed shares at each observation, and the fitted ones averaged over the beliefs held there."""
        panel, rows, chances = self._chances(data)
        allowed, specification = self.model.allowed, self.specification
        counts, expected, weights = np.zeros(allowed.shape), np.zeros(allowed.shape), panel.weights
        np.add.at(counts, (panel.state[rows], panel.action[rows]), weights[rows])
        np.add.at(expected, panel.state, chances * weights[:, None])
        visits = counts.sum(axis=1, keepdims=True)
        z, action = np.nonzero(allowed[: specification.listed_observations])
        fitted = expected / np.where(visits > 0, visits, np.nan)
        table = shares_table(counts, fitted, z, action, specification.state_columns(z), specification.actions)
        table.attrs |= {"ordered": self.is_bus, "mean_weight": weights.mean()}
        return table

    def checked(self) -> "HiddenFit":
        """The fit, unless it shows that the model leaves out when an action is open."""
        if self.converged and self.specification.from_table:
            self.specification.check_open(*self._chances(None))
        return self

    def _chances(self, data: Any) -> tuple[Panel, np.ndarray, np.ndarray]:
        """The panel, its scored rows, and each action's probability there, with 0 in the others."""
        specification, panel, beliefs = self.specification, self.panel, self.beliefs
        if data is not None:
            check_choices(specification, panel := specification.panel(data))
            histories = ObservationLikelihood(specification.dynamics, panel, "unknown")
            z, first = (each[histories.filter.begins] for each in (panel.state, panel.first))
            later = mean_beliefs(specification.dynamics, self.panel.state, self.beliefs)
            starts = np.where(first[:, None], self._usual_first_beliefs()[z], later[z])
            beliefs = histories.beliefs(joined(self.tables), starts)[0]
        rows, chances = scored_rows(specification, panel, beliefs), np.zeros((len(panel), self.model.actions))
        chances[rows] = self.policy.probabilities(panel.state[rows], beliefs[rows], panel.age[rows])
        return panel, rows, chances

    def _usual_first_beliefs(self) -> np.ndarray:
        """By observation. Where no first belief is known, the later ones stand for them."""
        rows = self.panel.first if self.known[self.panel.first].any() else self.known
        return mean_beliefs(self.specification.dynamics, self.panel.state[rows], self.beliefs[rows])

    def posterior(self) -> pd.DataFrame:
        """Each row of the panel, with the agent's belief in each hidden state."""
        names = (f"belief_{name}" for name in self.specification.dynamics.state_names)
        return self._frame(self.panel, dict(zip(names, self.beliefs.T, strict=True)))

    def histories(self, periods: Any, seed: Any) -> Simulation:
        """The panel's units live again, from their first observations and beliefs."""
        z = self.panel.state[self.panel.first]
        first = np.where(np.isnan(self.first_beliefs), self._usual_first_beliefs()[z], self.first_beliefs)
        return simulate(
            self.policy, units=len(z), periods=periods, first_belief=first, first_observation=z, seed=seed
        )

    def simulate(self, *, periods: int | None = None, seed: int = 0) -> pd.DataFrame:
        """The units' histories drawn again, with their hidden states, by default as long as the longest."""
        panel, states, _ = self.histories(self.panel.age.max() + 1 if periods is None else periods, seed)
        names = np.array(self.specification.dynamics.state_names)[states]
        panel = replace(panel, labels=self.panel.labels, first_period=self.panel.time[self.panel.first])
        return self._frame(panel, {"hidden_state": names})

    def _frame(self, panel: Panel, more: dict[str, np.ndarray]) -> pd.DataFrame:
        specification = self.specification
        rows = panel.state < specification.listed_observations
        columns = {"unit": np.array(panel.labels)[panel.unit], "period": panel.period}
        columns |= {"action": np.array(specification.actions)[panel.action], **more}
        table = pd.DataFrame(columns)[rows].reset_index(drop=True)
        states = pd.DataFrame(specification.state_columns(panel.state[rows]))
        table = specification.as_the_data(table, panel.time[rows])
        states = states.drop(columns=table.columns[1], errors="ignore")
        return pd.concat([table.iloc[:, :2], states, table.iloc[:, 2:]], axis=1)

    def shift(self, parameters: Mapping[str, float]) -> Floats:
        parameter_vector(self.specification.names, parameters)  # One probability cannot change alone.
        return super().shift(parameters)

    def agents(self, gamma: float | None, **change: Any) -> Callable[[Floats], list[Agent]]:
        """For counterfactuals: the agent on the grid of beliefs, at any values of the parameters."""
        panel = self.panel
        specification = self.specification.changed(**change) if change else self.specification
        specification = specification if gamma is None else replace(specification, discount=gamma)
        size, rows = len(specification.names), np.flatnonzero(self.known)
        reader = reader_of(
            self.model, self.policy.grid, panel.state[rows], self.beliefs[rows], panel.age[rows]
        )
        start = (panel.weights[rows] * (np.diff(panel.unit[rows], prepend=-1) > 0)) @ reader
        visits = panel.weights[rows] @ reader

        @lru_cache(64)
        def model_at(dynamics: tuple[float, ...]) -> ChoiceModel:
            tables = _tables_of(specification, dict(zip(list(self.parameters)[size:], dynamics, strict=True)))
            model = specification.model(tables, np.zeros(size))
            nodes = on_grid(model, self.policy.resolution, specification.features, specification.names)[1]
            if (entries := (nodes.horizon or 1) * nodes.mdp.transitions.size) > MAX_ENTRIES:
                raise InputError(
                    f"Over the horizon a counterfactual needs {entries:,} stored numbers; the limit is "
                    f"{MAX_ENTRIES:,}. Fit again with a lower resolution."
                )
            return replace(nodes, action_names=specification.actions)

        def agents(values: Floats) -> list[Agent]:
            model = model_at(tuple(values[size:]))
            seen = np.pad(visits, (0, model.stationary.mdp.n_states - len(visits)))
            return [Agent(1.0, model, values[:size], start, seen, specification.temperature)]

        return agents


def _tables_of(specification: Specification, values: Mapping[str, float]) -> Tables:
    tables = []
    for names in specification.dynamics.names():
        table = np.array([[max(values.get(name, 0), 0) for name in row] for row in names], dtype=float)
        # An entry that is not reported is what its row leaves over.
        table += (names == "") * np.maximum(1 - table.sum(axis=1, keepdims=True), 0)
        tables.append(table / table.sum(axis=1, keepdims=True))
    return tables
