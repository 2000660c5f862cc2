"""A table's model whose states are continuous, or too many to list, as a task for named weights."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl.estimation.basics import GAMMA, Flags, Floats
from mlirl.estimation.counterfactuals import (
    Counterfactual,
    counterfactual_values,
    elasticity_table,
    marginal_utility,
    mean_estimate,
    scenario_table,
    split_discount,
)
from mlirl.estimation.formulas import Expression
from mlirl.estimation.from_data.assumptions import check_open
from mlirl.estimation.from_data.description import Description
from mlirl.estimation.from_data.grid import NEXT, is_numeric
from mlirl.estimation.from_data.reading import check_names
from mlirl.estimation.from_data.transitions import expressions, fit_law, stated_transitions
from mlirl.estimation.result import Estimate
from mlirl.estimation.settings import FitOptions, refuse_unused
from mlirl.estimation.weights.basis import World
from mlirl.estimation.weights.behaviour import STATES, Behaviour, lives, solved, table_at
from mlirl.estimation.weights.dynamics import MOST_LEVELS, Knowledge, Transitions
from mlirl.estimation.weights.estimator import fit_weights
from mlirl.estimation.weights.likelihood import centred
from mlirl.estimation.weights.task import Choices, Task
from mlirl.estimation.weights.values import RESOLUTIONS, Agent, normalised
from mlirl.tabular.checks import check_any_discount, check_count

HONOURED = "standard_errors cluster max_iterations start fixed types common seed"


def fit_continuous(description: Description, data: Any, method: str, options: FitOptions) -> Estimate:
    model_name = "A model with continuous or many states"
    if (errors := options.standard_errors) in ("bootstrap", "bhhh", "opg"):
        raise InputError(f"{model_name} has no {errors} standard errors. Use sandwich, or give bins.")
    if options.estimate_gamma:
        raise InputError(f"{model_name} cannot estimate gamma. Compare fits at several values, or give bins.")
    refuse_unused(method, options, model=model_name, honoured=HONOURED)
    arrays = TableArrays(description)
    choices = arrays.choices(data)
    fit = fit_weights(arrays.task(), choices, options)
    if fit.converged and not fit.types:
        scored, fitted = fit.sample
        check_open(description, arrays.frame(scored.states), scored.actions[:, 0].astype(int), fitted)
    model = ContinuousModel(description, choices)
    model.worlds.append(replace((fit.types or [fit])[0].policy.grid.world, utility=arrays))
    types = tuple(replace(each, model=model, policy=None) for each in fit.types)
    return replace(fit, model=model, policy=None, sample=None, types=types)


@dataclass(frozen=True, eq=False)
class TableArrays:
    """Between a table's columns and arrays, in which a word is its place among the column's levels.

    It is also the table's utility, as the estimator calls it.
    """

    description: Description
    is_linear = True

    @cached_property
    def _words(self) -> dict[str, pd.Index]:
        grid = self.description.grid
        listed = (name for name in grid.states if name not in grid.continuous)
        return {name: grid.of(name) for name in listed if not is_numeric(grid.of(name))}

    @cached_property
    def _columns(self) -> pd.Index:
        return pd.Index(self.description.grid.states, dtype=object)

    @cached_property
    def _reads_action(self) -> bool:
        grid, utility = self.description.grid, self.description.utility
        by_action: list[Any] = [utility.formulas, utility.payoffs, *utility.shared.values()]
        return any(grid.action in grid.named(each.columns) for parts in by_action for each in parts.values())

    def numbers(self, name: str, values: Any) -> Floats:
        if name in self._words:
            return np.where((codes := self.description.grid.encode(name, values)) < 0, np.nan, codes)
        return pd.Series(values).to_numpy(float, na_value=np.nan)

    def frame(
        self, states: Floats, actions: Floats | None = None, following: Floats | None = None
    ) -> pd.DataFrame:
        grid = self.description.grid
        frame = pd.DataFrame(states, columns=self._columns, copy=False)
        for name, levels in self._words.items():
            frame[name] = levels.take(frame[name].to_numpy(int)).array
        if actions is not None:
            frame[grid.action] = self.description.actions.take(actions[:, 0].astype(int)).array
        frame = frame if following is None else frame.join(self.frame(following).add_prefix(NEXT))
        frame.attrs["source"] = "The states that the model reaches"
        return frame

    def choices(self, data: Any) -> Choices:
        panel, *frames = self.description.rows(data)
        states, following = (
            np.transpose([self.numbers(*column) for column in each.items()]) for each in frames
        )
        following[~panel.moved] = np.nan
        ended = self.description.last_rows(panel)
        moves = Transitions(states, panel.action[:, None].astype(float), following, ended)
        choices = Choices(moves, panel.unit, tuple(panel.labels), panel.weight)
        return choices.take(~panel.first) if self.description.skip_first_period else choices

    def __call__(self, states: Floats, actions: Floats, theta: Floats) -> tuple[Floats, Floats]:
        utility = self.description.utility
        place = {name: at for at, name in enumerate(self.description.names)}
        taken, is_open = actions[:, 0].astype(int), np.ones(len(states), dtype=bool)
        if utility.available:
            is_open = utility.is_open(self.frame(states))[np.arange(len(states)), taken]
        features, known = np.zeros((len(place), len(states))), np.where(is_open, 0.0, -np.inf)
        for action in np.flatnonzero(np.bincount(taken[is_open])).tolist():
            takes = is_open & (taken == action)
            rows = slice(None) if takes.all() else takes  # A slice copies nothing.
            frame = self.frame(states[rows], actions[rows] if self._reads_action else None)
            terms = utility.terms(frame, action)
            known[rows] = terms.offset
            for name, column in zip(terms.names, terms.matrix.T, strict=True):
                features[place[name], rows] = column
        return features.T, known

    def task(self) -> Task:
        description, grid = self.description, self.description.grid
        texts, levels = " ".join(each.text for each in description.utility.formulas.values()), {}
        for column, name in enumerate(grid.states):
            stated = description.stated.get(name)
            if name in self._words:
                levels[column] = np.arange(grid.size(name), dtype=float)
            elif name not in grid.continuous and not isinstance(stated, Expression):
                is_coded = re.search(rf"\bC\(\s*`?{re.escape(name)}\b", texts)
                has_table = isinstance(stated, np.ndarray | pd.DataFrame)
                if is_coded or has_table or grid.size(name) <= MOST_LEVELS:
                    levels[column] = grid.of(name).to_numpy(float)
        names, ends = tuple(description.names), self._ends if description.ends else None
        knowledge = self.knowing(Knowledge(levels, ends=ends), description.stated)
        return Task(self, names, np.zeros(len(names)), len(description.actions), description.gamma, knowledge)

    def knowing(self, knowledge: Knowledge, stated: Mapping[str, Any]) -> Knowledge:
        """With these laws of motion too."""
        grid, rules, chances, parents = self.description.grid, {**knowledge.rules}, {**knowledge.chances}, {}
        columns = [*grid.states, grid.action]
        for name, law in stated.items():
            column = columns.index(name)
            if isinstance(law, Expression):
                rules[column] = partial(self._rule, name, law)
            elif isinstance(law, list):
                read = grid.named(
                    each for text in law for each in ([text] if text in columns else Expression(text).columns)
                )
                parents[column] = [columns.index(each) for each in read if each in columns]
            else:
                given = column in knowledge.levels and fit_law(grid, name, law, {}, np.zeros(0), []).law
                discrete = {*columns} - {*grid.continuous}
                if not given or list(given.columns) != [name] or not {*given.reads} <= discrete:
                    raise InputError(
                        "Beside continuous or many states, a table of transitions may give one discrete "
                        f"column from discrete ones. Give {name} a rule, or leave its moves to the data."
                    )
                chances[column] = partial(self._chances, name, given)
        return replace(knowledge, rules=rules, chances=chances, parents=parents)

    def _ends(self, states: Floats, actions: Floats, following: Floats) -> Flags:
        after = self.frame(following) if self.description.endings(late=True) else None
        return self.description.ended(self.frame(states), actions[:, 0].astype(int), after)

    def _rule(
        self, name: str, rule: Expression, states: Floats, actions: Floats, following: Floats
    ) -> Floats:
        grid, values = self.description.grid, self.numbers(name, rule(self.frame(states, actions, following)))
        if not np.isfinite(values).all():
            raise InputError(f"The rule for {name} gives a value that the column cannot have. Correct it.")
        is_listed = name not in grid.continuous and name not in self._words
        return values.clip(grid.of(name).min(), grid.of(name).max()) if is_listed else values

    def _chances(self, name: str, law: Any, states: Floats, actions: Floats) -> Floats:
        grid, frame = self.description.grid, self.frame(states, actions)
        branches = law({each: grid.encode(each, frame[each]) for each in {*law.reads, name, grid.action}})
        chances = np.zeros((len(states), grid.size(name)))
        np.add.at(chances, (branches.source, branches.codes[NEXT + name]), branches.chance)
        return chances


@dataclass(frozen=True, eq=False)
class ContinuousModel:
    """What a fit answers. It keeps the table's rows, from which a saved fit estimates its dynamics again."""

    description: Description
    choices: Choices
    worlds: list[World] = field(default_factory=list, init=False)
    _solved: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def names(self) -> Sequence[str]:
        return self.description.names

    @property
    def gamma(self) -> float:
        return self.description.gamma

    @property
    def actions(self) -> list[Any]:
        return self.description.actions.tolist()

    def _world(self, gamma: float | None = None, transitions: Any = None, **change: Any) -> World:
        if not self.worlds:
            self.worlds.append(TableArrays(self.description).task().world(self.choices))
        world, grid = self.worlds[0], self.description.grid
        arrays = TableArrays(self.description.changed(**change))
        assert world.dynamics is not None
        stated = stated_transitions(transitions, grid.states, grid.action)
        for name, law in stated.items():
            check_names(grid, expressions(law), "transitions", [NEXT + each for each in grid.states])
            if isinstance(law, list) or not (
                isinstance(law, Expression) or grid.states.index(name) in world.dynamics.categorical
            ):
                raise InputError(f"Give the new transitions of {name} as a rule.")
        dynamics = replace(world.dynamics, knowledge=arrays.knowing(world.dynamics.knowledge, stated))
        check_any_discount(gamma := world.gamma if gamma is None else gamma)
        return replace(world, utility=arrays, dynamics=dynamics, gamma=gamma)

    def _agent(self, fit: Estimate) -> Agent:
        if (key := fit.values.tobytes()) not in self._solved:
            resolutions = RESOLUTIONS[: len(fit.details["approximation"]["resolutions"])]
            self._solved[key] = solved(self._world(), self.choices.moves.states, fit.values, resolutions)
        return self._solved[key]

    def _states(self, fit: Estimate, number: int, *, first: bool) -> Floats:
        """A sample of the states in which units of one type began, or were seen."""
        choices = self.choices
        weights = np.ones(len(choices.unit)) if choices.weight is None else choices.weight
        if fit.type_probabilities is not None:
            weights = weights * fit.type_probabilities[choices.unit, number]
        totals = np.cumsum(weights * (np.diff(choices.unit, prepend=-1) > 0) if first else weights)
        return choices.moves.states[np.searchsorted(totals, totals[-1] * (np.arange(STATES) + 0.5) / STATES)]

    def _behaviours(self, fit: Estimate, values: Floats, **change: Any) -> list[Behaviour]:
        fit.check_identified()
        if (key := (values.tobytes(), repr(change))) not in self._solved or "transitions" in change:
            world, finest = self._world(**change), len(fit.details["approximation"]["resolutions"]) - 1
            self._solved[key] = [
                Behaviour(
                    world, self.choices.moves.states, self._states(fit, number, first=True), theta, finest
                )
                for number, (_, theta, _) in enumerate(fit.by_type(values))
            ]
        return self._solved[key]

    def _outcomes(
        self, fit: Estimate, shift: Floats, money: str | None = None, **change: Any
    ) -> Callable[[Floats], Floats]:
        """The actions' shares, the periods and welfare, to first order in the values before a `shift`."""
        behaviours = self._behaviours(fit, fit.values + shift, **change)
        tangents = [each.visits(each.agent) for each in behaviours]

        def outcomes(values: Floats) -> Floats:
            visits, welfare = np.zeros(len(self.actions)), 0.0
            types = zip(fit.by_type(values), fit.by_type(values + shift), behaviours, tangents, strict=True)
            for (share, before, _), (_, theta, _), behaviour, (level, slopes) in types:
                visits += share * (level + slopes @ (theta - behaviour.agent.theta))
                welfare += share * behaviour.welfare(theta) / marginal_utility(self.names, before, money)
            ends = all(each.ends for each in behaviours)
            return np.array([*visits / visits.sum(), visits.sum() if ends else np.nan, welfare])

        return outcomes

    def scenario(
        self,
        fit: Estimate,
        *,
        parameters: Mapping[str, float] | None = None,
        money: str | None = None,
        **change: Any,
    ) -> pd.DataFrame:
        if others := [name for name in change if name not in ("transitions", "payoff", "available")]:
            raise InputError(f"A scenario with continuous or many states does not take {others[0]}.")
        gamma, shift = split_discount(fit, self.names, parameters)
        after = self._outcomes(fit, shift, money, **change, **({} if gamma is None else {GAMMA: gamma}))
        before = self._outcomes(fit, 0 * fit.values, money)
        rows = [*(f"share:{action}" for action in self.actions), "periods", "welfare"]
        return scenario_table(fit, lambda at: np.array([before(at), after(at), after(at) - before(at)]), rows)

    def counterfactual(self, fit: Estimate, parameter: str, values: Any = None) -> Counterfactual:
        if fit.types:
            raise InputError(
                "counterfactual takes a fit of one type. Give one of fit.types, or use scenario."
            )
        grid = counterfactual_values(parameter, mean_estimate(fit, parameter), values, 5)
        found = [fit.with_errors(self._outcomes(fit, fit.shift({parameter: value}))) for value in grid]
        figures, errors = np.swapaxes(found, 0, 1)
        ends = bool(np.isfinite(figures[0, -2]))
        return Counterfactual(parameter, grid, figures[:, :-2], errors[:, :-2], self.actions, ends)

    def elasticities(self, fit: Estimate) -> pd.DataFrame:
        """Their standard errors hold fixed which states are reached."""
        behaviours = self._behaviours(fit, fit.values)
        seen = [
            table_at(each.agent, self._states(fit, number, first=False))
            for number, each in enumerate(behaviours)
        ]

        def figures(values: Floats) -> Floats:
            visits = np.zeros((2, len(self.actions)))
            slopes = np.zeros((*visits.shape, len(self.names)))
            types = zip(fit.by_type(values), behaviours, seen, strict=True)
            for (share, theta, _), behaviour, table in types:
                agent = behaviour.agent.at(theta).improved()
                chances, (later, later_slopes) = normalised(agent.logits(table))[0], behaviour.visits(agent)
                advantages = centred(agent.successor_features(table), chances)
                at_once = (chances[:, :, None] * advantages).mean(axis=0)
                visits += share * np.array([chances.mean(axis=0), later])
                slopes += share * np.array([at_once, later_slopes]) * theta
            of_all = slopes.sum(axis=1, keepdims=True) / visits.sum(axis=1)[:, None, None]
            return slopes / np.where(visits > 0, visits, np.nan)[:, :, None] - of_all

        # The delta method's own steps are too short for values in single precision.
        found, errors = fit.with_errors(lambda values: figures(fit.values + 200 * (values - fit.values)))
        return elasticity_table(self.names, self.actions, found, errors / 200)

    def _log_chances(self, fit: Estimate, choices: Choices) -> Floats:
        agent = self._agent(fit)
        logits = agent.logits(table_at(agent, choices.moves.states))
        return logits - normalised(logits)[1][:, None]

    def score(self, fit: Estimate, data: Any) -> float:
        choices = TableArrays(self.description).choices(data)
        taken = np.arange(len(choices.unit)), choices.moves.actions[:, 0].astype(int)
        weights = np.ones(len(choices.unit)) if choices.weight is None else choices.weight
        by_type = [self._log_chances(each, choices)[taken] for each in fit.types or [fit]]
        if not fit.types:
            return float(weights @ by_type[0])
        by_unit = np.transpose([np.bincount(choices.unit, each) for each in by_type]) + np.log(fit.shares)
        return float(np.bincount(choices.unit, weights) / np.bincount(choices.unit) @ normalised(by_unit)[1])

    def probabilities(self, fit: Estimate, data: Any = None) -> pd.DataFrame:
        """A row for each recorded choice and open action."""
        if fit.types:
            raise InputError("Each type has probabilities of its own. Ask one of fit.types.")
        arrays = TableArrays(self.description)
        choices = self.choices if data is None else arrays.choices(data)
        chances, (states, actions, *_) = self._log_chances(fit, choices), choices.moves
        row, action = np.nonzero(np.isfinite(chances))
        visits = 1 if choices.weight is None else choices.weight[row]
        observed, fitted = 1 * (actions[row, 0] == action), np.exp(chances[row, action])
        figures = {"action": np.array(self.actions)[action], "visits": visits, "chosen": visits * observed}
        table = arrays.frame(states[row]).assign(**figures, observed=observed, fitted=fitted)
        table.attrs = {"ordered": states.shape[1] == 1}
        return table.sort_values(table.columns[0], kind="stable") if states.shape[1] == 1 else table

    def simulate(
        self, fit: Estimate, *, units: int | None = None, periods: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """By default as many units as the data had, from their first states, for as long as the longest."""
        check_count("units", units := fit.units if units is None else units)
        check_count("periods", periods := self.description.length if periods is None else periods)
        rng, reader, parts = np.random.default_rng(seed), self.description.reader, []
        kinds = rng.choice(len(fit.shares), units, p=fit.shares)
        for kind in np.unique(kinds):
            members, agent = np.flatnonzero(kinds == kind), self._agent((fit.types or [fit])[kind])
            drawn = lives(agent, rng.choice(self._states(fit, kind, first=True), len(members)), rng)
            for period, (left, states, taken) in enumerate(islice(drawn, periods)):
                rows = TableArrays(self.description).frame(states, taken[:, None].astype(float))
                labels = {reader.unit: members[left], reader.period: rows.get(reader.period, period)}
                parts.append(rows.assign(**labels))
        return pd.concat(parts).sort_values([reader.unit, reader.period], ignore_index=True)
