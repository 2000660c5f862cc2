"""What a fitted life says of other data, of its own future, and of a change."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Floats
from mlirl.estimation.counterfactuals import (
    Counterfactual,
    counterfactual_values,
    elasticity_table,
    marginal_utility,
    mean_estimate,
    split_discount,
)
from mlirl.estimation.formulas import Expression, quoted
from mlirl.estimation.from_data.description import Description
from mlirl.estimation.from_data.grid import is_numeric
from mlirl.estimation.from_data.laws import Law
from mlirl.estimation.from_data.life.cohorts import Cohort, Forecast, UnitType
from mlirl.estimation.from_data.life.induction import Agent
from mlirl.estimation.from_data.life.layers import Life, life_of, warn_of_guesses
from mlirl.estimation.from_data.life.likelihood import Histories, Likelihood
from mlirl.estimation.from_data.life.payoffs import Cells, Payoffs
from mlirl.estimation.from_data.reading import by_action, check_names
from mlirl.estimation.model import shares_table
from mlirl.estimation.result import Estimate
from mlirl.tabular.checks import check_any_discount, check_count

MOST_LISTED = 100


class Sample(NamedTuple):
    """What a fit keeps of its panel, by its distinct states."""

    counts: Floats  # (states, actions)
    start: Floats  # the units that began there
    outcomes: Mapping[str, Floats]  # (2, states, actions): each one's sum, and the rows in which it was seen

    @classmethod
    def of(cls, histories: Histories, weights: Floats) -> "Sample":
        """`weights` has one for each unit."""
        panel, by_row = histories.panel, weights[histories.panel.unit] * histories.relative
        first = np.ones(len(panel), dtype=bool) if histories.description.static else panel.first
        outcomes, names = {}, histories.description.reader.outcomes
        for name, (rows, *_) in zip(names, histories.regressions, strict=True):
            both = panel.values[name].to_numpy()[rows] * by_row[rows], by_row[rows]
            outcomes[name] = np.array([histories.by_pair(each, rows) for each in both])
        start = np.bincount(histories.state, by_row * first, len(histories.states)).astype(float)
        return cls(histories.by_pair(by_row * histories.scored), start, outcomes)


@dataclass(frozen=True, eq=False)
class LifeModel:
    """A description with its transitions as estimated, and the distinct states of its panel."""

    description: Description
    laws: Sequence[Law]
    states: pd.DataFrame

    @classmethod
    def of(cls, description: Description, laws: Sequence[Law], histories: Histories) -> "LifeModel":
        model = cls(description, laws, histories.states)
        vars(model).update(life=histories.life, cells=histories.cells)  # They are costly to build again.
        return model

    @cached_property
    def life(self) -> Life:
        return life_of(self.description, self.laws, self.states)

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.description.utility, self.life)

    @property
    def names(self) -> Sequence[str]:
        return self.description.names

    @property
    def actions(self) -> list[Any]:
        return self.description.actions.tolist()

    @property
    def gamma(self) -> float:
        return self.description.gamma

    def guesses(self, life: Life) -> list[str]:
        """The first of the moves that are guesses, in words."""
        pairs = ((layer, *divmod(int(at), layer.size)) for layer in life.layers for at in layer.guessed[0])
        return [
            f"{self.actions[action]} in ({life.grid.describe(layer.codes, state - 1)})"
            for layer, action, state in itertools.islice(pairs, MOST_LISTED)
        ]

    def score(self, fit: Estimate, data: Any) -> float:
        """The log-likelihood of other units' choices and outcomes."""
        histories, types = self._likelihoods(fit, data)
        weights = histories.weights if len(types) == 1 else histories.panel.unit_weights("Types")
        by_type = np.transpose([each.log_likelihoods for each in types])
        return float(weights @ logsumexp(by_type, axis=1, b=fit.shares))

    def probabilities(self, fit: Estimate, data: Any = None) -> pd.DataFrame:
        """A row for each open action in each state that was seen, in the fit's panel or in `data`."""
        states, counts, mean_weight = self.states, fit.sample.counts, fit.mean_weight or 1
        if data is None:
            policies = [np.exp(each.agent.at_observed()[0]) for each in self._changed(fit)[1](fit.values)]
            # The chance of an action in a state is the mean over the types that are seen there.
            mix = [each.sample.counts.sum(axis=1, keepdims=True) + 1e-200 for each in fit.types or [fit]]
        else:
            histories, types = self._likelihoods(fit, data)
            states, counts = histories.states, Sample.of(histories, histories.weights).counts
            policies, mix = [np.exp(each.log_policy) for each in types], list(fit.shares)
            mean_weight = histories.weights.mean()
        fitted = np.sum([own * each for own, each in zip(mix, policies, strict=True)], axis=0) / sum(mix)
        order = states.sort_values(list(states)).index.to_numpy()
        state, action = np.nonzero(self.description.utility.is_open(states)[order])
        columns = states.iloc[order[state]].reset_index(drop=True)
        table = shares_table(counts, fitted, order[state], action, columns, self.actions)
        table.attrs["mean_weight"] = mean_weight
        return table

    def scenario(self, fit: Estimate, **change: Any) -> pd.DataFrame:
        return self.forecast(fit, **change).summary

    def forecast(
        self,
        fit: Estimate,
        *,
        measures: Mapping[str, str] | None = None,
        periods: int | None = None,
        level: float = 0.95,
        **change: Any,
    ) -> Forecast:
        """See `mlirl.estimation.forecast`."""
        fit.check_identified()
        description, money = self.description, change.get("money")
        clock = description.clock and description.clock.column
        numbers = [name for name in self.states if is_numeric(self.states[name]) and name != clock]
        texts = {name: quoted(name) for name in numbers} | dict(measures or {})
        named = {str(name): Expression(str(text)) for name, text in texts.items()}
        check_names(description.grid, named.values(), "measures")
        if any(description.grid.action in description.grid.named(each.columns) for each in named.values()):
            raise InputError("measures may read the states only. Each action's share is reported anyway.")
        check_count("periods", periods := description.length if periods is None else periods)
        changed, agents = self._changed(fit, **change)
        before, after = self.cohort(named, periods), changed.cohort(named, periods)
        baseline = self._changed(fit)[1]
        is_changed = any(value is not None for name, value in change.items() if name != "money")
        length = max(before.length, after.length)

        def figures(values: Floats) -> Floats:
            worth = [marginal_utility(self.names, theta, money) for _, theta, _ in fit.by_type(values)]
            old = before.figures(baseline(values), worth, length)
            new = after.figures(agents(values), worth, length) if is_changed else old
            return np.array([old, new, new - old])

        return before.forecast(*fit.with_errors(figures), fit.sample, level=level, changed=is_changed)

    def counterfactual(
        self, fit: Estimate, parameter: str, values: Any = None, start: Any = None
    ) -> Counterfactual:
        if start is not None:
            raise InputError("This model starts from the panel's first states. Leave out start.")
        fit.check_identified()
        grid = counterfactual_values(parameter, mean_estimate(fit, parameter), values)
        cohort = self.cohort({}, 1)
        changes = [self._changed(fit, parameters={parameter: value})[1] for value in grid]
        shares = fit.with_errors(lambda values: np.array([cohort.shares(each(values)) for each in changes]))
        return Counterfactual(parameter, grid, *shares, self.actions, not self.life.stationary)

    def elasticities(self, fit: Estimate) -> pd.DataFrame:
        fit.check_identified()
        cohort, agents, step = self.cohort({}, 1), self._changed(fit)[1], 1e-5
        of_outcomes = tuple(f"{each}:" for each in self.description.reader.outcomes)
        names = [name for name in self.names if not name.startswith(of_outcomes)]
        untyped = np.array([re.sub(r"^type\d+:", "", name) if fit.types else name for name in fit.parameters])
        visits = [each.sample.counts.sum(axis=1) for each in fit.types or [fit]]

        def shares(values: Floats) -> Floats:
            solved = agents(values)
            now = sum(
                each.share * own @ np.exp(each.agent.at_observed()[0]) / own.sum()
                for each, own in zip(solved, visits, strict=True)
            )
            return np.array([now, cohort.shares(solved)])

        def figures(values: Floats) -> Floats:
            base = shares(values)[..., None]
            raised = np.dstack([shares(values * (1 + step * (untyped == name))) for name in names])
            return (raised / np.where(base > 0, base, np.nan) - 1) / step

        return elasticity_table(names, self.actions, *fit.with_errors(figures))

    def simulate(
        self,
        fit: Estimate,
        units: int | None = None,
        periods: int | None = None,
        seed: int = 0,
        **change: Any,
    ) -> pd.DataFrame:
        """A panel in the table's own columns, of units that start as the panel's did, under any change.

        By default it has as many units, over whole lives if they end, and else over the panel's length. With
        a discount of 0, each unit makes one choice. With types, a column "type" numbers them from 1.
        """
        model, agents = self._changed(fit, **change)
        if units is None:
            units = fit.observations if self.description.static else fit.units
        if periods is None:
            periods = self.description.length if model.life.stationary else len(model.life.layers)
        check_count("units", units)
        check_count("periods", periods)
        return model.cohort({}, periods).drawn(agents(fit.values), units, np.random.default_rng(seed))

    def cohort(self, measures: Mapping[str, Expression], periods: int) -> Cohort:
        return Cohort(self.description, self.life, self.cells, measures, periods)

    def _changed(
        self,
        fit: Estimate,
        *,
        parameters: Mapping[str, float] | None = None,
        transitions: Any = None,
        payoff: Any = None,
        available: Any = None,
        transfer: Any = None,
        states: Mapping[str, str] | None = None,
        money: str | None = None,
        **unknown: Any,
    ) -> tuple["LifeModel", Callable[[Floats], list[UnitType]]]:
        """The model under a change, and a function from values of the parameters to its solved types."""
        if unknown:
            raise InputError(
                f"A change has no {next(iter(unknown))}. It has parameters, transitions, payoff, available, "
                "transfer, states and money."
            )
        if transfer and not money:
            raise InputError("A transfer is in money. Name the parameter on money, with money=NAME.")
        model, size = self, len(self.names)
        paying = by_action(self.description.grid, transfer, "transfer")
        gamma, shift = split_discount(fit, self.names, parameters)
        if gamma is not None:
            check_any_discount(gamma)
            if gamma and self.description.static:
                raise InputError("With gamma=0 there are no transitions, so the discount cannot be changed.")
        if any(each is not None for each in (transitions, payoff, available, states, transfer)):
            description = self.description.changed(payoff=payoff, available=available)
            description = replace(description, utility=replace(description.utility, transfers=paying))
            laws = description.changed_laws(self.laws, transitions)
            model = LifeModel(description, laws, self._moved(states))
            if transitions is None and available is None and states is None:
                vars(model)["life"] = self.life
            elif (more := model.life.guesses - self.life.guesses) > 0:
                known, new = self.guesses(self.life), self.guesses(model.life)
                warn_of_guesses(more, next((each for each in new if each not in known), new[0]))

        def agents(values: Floats) -> list[UnitType]:
            found, types = [], zip(fit.by_type(values + shift), fit.by_type(values), strict=True)
            for (share, theta, own), (_, old, _) in types:
                discount = gamma if gamma is not None else theta[size] if len(theta) > size else self.gamma
                payoffs = Payoffs(model.cells, theta[:size], marginal_utility(self.names, old, money))
                agent = Agent(model.life, payoffs, float(discount))
                found.append(UnitType(share, agent, own.sample.start / own.sample.start.sum()))
            return found

        return model, agents

    def _moved(self, states: Mapping[str, str] | None) -> pd.DataFrame:
        """The panel's states, with some columns given new values."""
        grid, clock = self.description.grid, self.description.clock
        moved = {str(name): Expression(str(text)) for name, text in (states or {}).items()}
        check_names(grid, moved.values(), "states")
        if wrong := [name for name in moved if name not in grid.states or (clock and name == clock.column)]:
            raise InputError(
                f"states may set a state column that does not count the periods, but not {wrong[0]}."
            )
        return self.states.assign(**{name: np.asarray(each(self.states)) for name, each in moved.items()})

    def _likelihoods(self, fit: Estimate, data: Any) -> tuple[Histories, list[Likelihood]]:
        panel = self.description.panel(data, loose=self.description.static)
        histories, none = Histories(self.description, self.laws, panel), np.zeros(0, dtype=np.int64)
        parameters = (np.append(each.theta, self.gamma) for each in fit.types or [fit])
        return histories, [Likelihood(histories, each, none) for each in parameters]
