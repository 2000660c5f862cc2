"""The model that `model_from_data` returns, which hands itself to the estimator that suits it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlirl.estimation.choice_fit import fit_panel
from mlirl.estimation.from_data.assumptions import check_open
from mlirl.estimation.from_data.continuous import fit_continuous
from mlirl.estimation.from_data.description import Description
from mlirl.estimation.from_data.laws import TooManyStatesError
from mlirl.estimation.from_data.levels import moves_are_certain
from mlirl.estimation.from_data.life.fit import fit_life
from mlirl.estimation.from_data.life.layers import MOST_STATES
from mlirl.estimation.from_data.tabulated import first_stage
from mlirl.estimation.model import FirstStage
from mlirl.estimation.panel import Panel
from mlirl.estimation.result import Estimate
from mlirl.estimation.search import check_method
from mlirl.estimation.settings import FitOptions


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TableModel(Description):
    """`estimate` takes it with a table that has the same columns."""

    def __repr__(self) -> str:
        states = ", ".join(name + " (continuous)" * (name in self.continuous) for name in self.grid.states)
        actions = ", ".join(map(str, self.actions))
        return f"TableModel(states: {states}; actions: {actions}; parameters: {', '.join(self.names)})"

    def first_stage(self, panel: Panel) -> FirstStage:
        return first_stage(self, self.panel(panel))

    def estimate(self, data: Any, *, method: str, options: FitOptions) -> Estimate:
        """A life that ends, outcomes and a static logit are solved by periods, and the rest as a matrix."""
        check_method(method)
        if self.static or self.utility.outcomes:
            return fit_life(self, data, method, options)
        counted = math.prod(self.grid.size(name) for name in self.grid.states if name not in self.stated)
        exact = method == "nfxp" and options.objective == "likelihood" and options.gradients == "exact"
        try:
            if self.clock and exact and not self.continuous:
                return fit_life(self, data, method, options)
            if self.clock or counted <= MOST_STATES:
                return self._as_matrix(data, method, options)
        except TooManyStatesError:
            # An approximation is no stand-in for a life of stocks, whose limit the user should know.
            stocks = not self.continuous and moves_are_certain(self.grid, self.panel(data), self.stated)
            if method not in ("nfxp", "ml_irl") or (self.clock and stocks):
                raise
        return fit_continuous(self, data, method, options)

    def _as_matrix(self, data: Any, method: str, options: FitOptions) -> Estimate:
        panel = self.panel(data)
        fit = fit_panel(self, panel, method, options)
        if fit.converged:
            fitted = np.asarray(fit.policy)[fit.model.numbers(panel.state)]
            check_open(self, panel.values[list(self.grid.states)], panel.action, fitted)
        return fit
