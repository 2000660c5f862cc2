"""The model that `model_from_data` returns, which hands itself to the estimator that suits it."""

import math
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl.estimation.choice_fit import fit_panel
from mlirl.estimation.evidence import material_shift, may_rest_on_guesses
from mlirl.estimation.from_data.assumptions import check_open
from mlirl.estimation.from_data.continuous import fit_continuous
from mlirl.estimation.from_data.description import Description
from mlirl.estimation.from_data.grid import Grid
from mlirl.estimation.from_data.laws import TooManyStatesError
from mlirl.estimation.from_data.levels import beyond_the_data, moves_are_certain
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
    """`estimate` takes it with a table that has the same columns.

    Attributes:
        unbounded: the numeric columns whose levels the user did not give. A saved fit does not keep them.
    """

    unbounded: tuple[str, ...] = ()

    def stored(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Description)}

    def __repr__(self) -> str:
        states = ", ".join(name + " (continuous)" * (name in self.continuous) for name in self.grid.states)
        actions = ", ".join(map(str, self.actions))
        return f"TableModel(states: {states}; actions: {actions}; parameters: {', '.join(self.names)})"

    def on_grid(self, grid: Grid) -> "TableModel":
        return replace(self, utility=replace(self.utility, grid=grid))

    def first_stage(self, panel: Panel) -> FirstStage:
        return first_stage(self, self.panel(panel))

    def estimate(self, data: Any, *, method: str, options: FitOptions) -> Estimate:
        check_method(method)
        fit = self.unchecked(data, method, options)
        if may_rest_on_guesses(fit) and not isinstance(data, Panel):  # A panel's keys fit one grid only.
            self._check_edges(fit, data, FitOptions(fixed=options.fixed, cluster=options.cluster))
        return fit

    def _check_edges(self, fit: Estimate, data: Any, options: FitOptions) -> None:
        """Refuse a fit that changes if a column may step past the last level that the data show."""
        model = replace(self, gamma=fit.details["gamma"], may_be_closed=False)
        for law in fit.model.laws:
            for name, levels in beyond_the_data(law, self.unbounded).items():
                grid, shift = replace(self.grid, levels={**self.grid.levels, name: levels}), ""
                with suppress(InputError):  # A formula or a table may have no value out there.
                    fits = [each.unchecked(data, "nfxp", options) for each in (model, model.on_grid(grid))]
                    shift = material_shift(*fits)
                if shift:
                    seen = self.grid.of(name)
                    raise InputError(
                        f"{name} is seen from {seen[0]:g} to {seen[-1]:g}, and its steps would carry it "
                        f"further. If they do, {shift}. Add levels={{{name!r}: {_spelled(levels)}}} if it "
                        f"can go on, or levels={{{name!r}: {_spelled(seen)}}} if it stops there (env.levels "
                        "on the command line)."
                    )

    def unchecked(self, data: Any, method: str, options: FitOptions) -> Estimate:
        """A life that ends, outcomes and a static logit are solved by periods, and the rest as a matrix."""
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


def _spelled(levels: pd.Index) -> str:
    values, steps = levels.tolist(), np.unique(np.diff(levels))
    if levels.dtype.kind != "i" or len(steps) != 1:
        return str(values)
    return str(range(values[0], values[-1] + 1, int(steps[0])))
