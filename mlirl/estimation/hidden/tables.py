"""Hidden states in the words of a table: signals, observed states, and utilities as formulas.

The hidden state moves by P(s' | s, a). Each signal then reads it, independently of the others. The observed
states move as in `model_from_data`, whatever the hidden state, so they say nothing of it. An observation is
a combination of the signals and the observed states.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl._io.tables import plain_name
from mlirl.estimation.from_data import model_from_data
from mlirl.estimation.from_data.assumptions import check_open
from mlirl.estimation.from_data.model import TableModel
from mlirl.estimation.from_data.tabulated import Tabulated
from mlirl.estimation.hidden.dynamics import Factor, ProductDynamics, Tables
from mlirl.estimation.hidden.policy import MAX_ENTRIES
from mlirl.estimation.hidden.specification import Specification
from mlirl.estimation.panel import Panel

MOST_LEVELS, MOST_READINGS = 8, 500


def hidden_state_model(
    data: Any,
    *,
    signals: Sequence[str] | str,
    hidden: Mapping[str, int | Sequence[Any]],
    gamma: float,
    utility: Mapping[Any, str] | None = None,
    shared: Mapping[str, Any] | None = None,
    states: Sequence[str] | str = (),
    **more: Any,
) -> "TableSpecification":
    """Describe a choice model in which the agent acts on a belief about a hidden state, for `estimate`.

    Args:
        data: a DataFrame or the path of a table.
        signals: the columns that show something of the hidden state, to the agent as to us.
        hidden: its name with its number of levels, as {"sick": 2}, or with the levels themselves. They are
            in the order in which they raise the first signal, whose own order `levels` can set.
        utility, shared: as in `model_from_data`. Formulas may read the hidden state, and the agent takes
            their mean over its belief.
        states: the other columns of the state. Their moves do not depend on the hidden one.
        more: the rest of the arguments of `model_from_data`, but for outcomes.
    """
    signals, states = ([each] if isinstance(each, str) else list(each) for each in (signals, states))
    name, levels = _hidden_levels(hidden, [*signals, *states])
    if not signals or more.get("outcomes") or more.get("chosen"):
        raise InputError("A hidden state needs one or more signals, and takes neither outcomes nor chosen.")
    _check_moves(more.get("transitions"), [*signals, name])
    # One model reads the table and moves the observed states. Its utility only tells the actions apart.
    constants = dict.fromkeys(utility or (), "1")
    visible = model_from_data(
        data,
        states=[*signals, *states],
        gamma=gamma or 0.5,
        utility=constants,
        shared=None if constants else {"constant": "1"},
        **more,
    )
    grid, sizes = visible.grid, [visible.grid.size(each) for each in signals]
    if visible.continuous or math.prod(sizes) > MOST_READINGS:
        column = (*visible.continuous, signals[int(np.argmax(sizes))])[0]
        raise InputError(f"{column} has too many values for a model with a hidden state. Give it bins.")
    even = {each: np.full((size, size), 1 / size) for each, size in zip(signals, sizes, strict=True)}
    visible = replace(visible, stated={**visible.stated, **even})
    # The other has the real formulas, on every row of the table with each level of the hidden state.
    panel = visible.reader.panel(grid, visible.reader.frame(data), quiet=True)
    terms = model_from_data(
        _with_hidden(panel.values[[*grid.states, grid.action]], name, levels),
        states=[*grid.states, name],
        gamma=0,
        utility=utility,
        shared=shared,
        available=more.get("available"),
        levels={each: list(grid.of(each)) for each in (*grid.states, grid.action)} | {name: levels},
        unit=None,
        action=grid.action,
        weight=False,
    )
    table: Any = visible.first_stage(panel).model
    return _specification(table, terms, signals, discount=gamma)


def _hidden_levels(hidden: Any, columns: list[str]) -> tuple[str, list[Any]]:
    if not isinstance(hidden, Mapping) or len(hidden) != 1:
        raise InputError("hidden names one state and its number of levels, as in hidden={'sick': 2}.")
    ((name, given),) = hidden.items()
    count = given if isinstance(given, int) else len(set(given)) if np.ndim(given) == 1 else 0
    if not 1 <= count <= MOST_LEVELS:
        raise InputError(f"Give {name} 1 to {MOST_LEVELS} levels, as a count or a list, not {given!r}.")
    if plain_name(name) in map(plain_name, columns):
        raise InputError(f"{name} cannot be both hidden and observed. Give the hidden state its own name.")
    return name, list(range(given) if isinstance(given, int) else dict.fromkeys(given))


def _check_moves(transitions: Any, estimated: Sequence[str]) -> None:
    if given := [name for name in estimated if isinstance(transitions, Mapping) and name in transitions]:
        raise InputError(f"The moves of {given[0]} are estimated. Give transitions for other states only.")


def _with_hidden(rows: pd.DataFrame, name: str, levels: Sequence[Any]) -> pd.DataFrame:
    repeated = rows.iloc[np.arange(len(rows)).repeat(len(levels))].reset_index(drop=True)
    return repeated.assign(**{name: pd.Index(levels).take(np.arange(len(repeated)) % len(levels)).array})


def _specification(
    table: Tabulated, terms: TableModel, signals: Sequence[str], **more: Any
) -> "TableSpecification":
    """`table` lists the observations and moves them, with every value of the signals as likely."""
    name, (size, actions), listed = terms.grid.states[-1], table.mdp.rewards.shape, table.listed_states
    levels = terms.grid.of(name)
    if (entries := (size * len(levels)) ** 2 * actions) > MAX_ENTRIES:
        raise InputError(
            f"The signals and states have {size:,} combinations, whose moves take {entries:,} numbers; the "
            f"limit is {MAX_ENTRIES:,}. Use fewer columns or bins."
        )
    names, own, known = terms.utility.tables_at(
        _with_hidden(table.state_columns(np.arange(listed)), name, levels)
    )
    features = np.zeros((size, len(levels), actions, len(names)))
    offset = np.where(table.mdp.allowed, 0.0, -np.inf)[:, None].repeat(len(levels), axis=1)
    features[:listed] = own.reshape(listed, *features.shape[1:])
    offset[:listed] = known.reshape(listed, -1, actions)
    dynamics = SignalDynamics(table, tuple(signals), name, tuple(map(str, levels)))
    return TableSpecification(dynamics, features, names, offset=offset, terms=terms, **more)


@dataclass(frozen=True, eq=False)
class SignalDynamics(ProductDynamics):
    """The tables are P(s' | s, a), and P(signal | s) for each signal.

    With `observed` there is no hidden state, and one table of the next signals given the last and the action.
    """

    table: Tabulated
    signals: tuple[str, ...]
    name: str
    levels: tuple[str, ...]
    observed: bool = False

    def __post_init__(self) -> None:
        sizes = *self.table.mdp.rewards.shape, len(self.levels)
        vars(self).update(zip(("observations", "actions", "hidden_states"), sizes, strict=True))

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.levels

    @cached_property
    def _codes(self) -> list[np.ndarray]:
        """Each signal's level at each observation. The end of life has the first."""
        codes = self.table.source.grid.codes(self.table.keys)
        return [np.pad(codes[name], (0, self.observations - len(codes[name]))) for name in self.signals]

    @property
    def _sizes(self) -> list[int]:
        return [self.table.source.grid.size(name) for name in self.signals]

    def readings(self) -> np.ndarray:
        return np.ravel_multi_index(self._codes, self._sizes)

    def describe(self, reading: int) -> str:
        grid, codes = self.table.source.grid, np.unravel_index([reading], self._sizes)
        return grid.describe(dict(zip(self.signals, codes, strict=True)), 0)

    @cached_property
    def _visible(self) -> np.ndarray:
        """Indexed [z, a, z']: the chance of the next observed states, given the next signals."""
        mdp, living = self.table.mdp, self.table.listed_states
        moves = sparse.csr_array(mdp.transitions).toarray().reshape(*mdp.rewards.shape, -1)
        # Any law will do for an action that is not open.
        moves = np.where(
            mdp.allowed[:, :, None], moves, moves[np.arange(len(moves)), mdp.allowed.argmax(1), None]
        )
        by_reading = moves[..., :living] @ np.eye(math.prod(self._sizes))[self.readings()[:living]]
        if np.ptp(by_reading, axis=2).max() > 1e-9:
            raise InputError("With a hidden state, ends may read a signal, but not its next value.")
        return moves * np.where(
            np.arange(len(moves)) < living, math.prod(self._sizes), 1 / self.hidden_states
        )

    @cached_property
    def factors(self) -> list[Factor]:
        grid, size, actions = self.table.source.grid, self.hidden_states, self.table.actions
        living = np.arange(self.observations) < self.table.listed_states
        # After an action that always ends life, there is no move to estimate.
        onward: Any = (self._visible[..., living].any(axis=2) & self.table.mdp.allowed).any(axis=0)
        after = [
            f"{grid.action}={action}" for action, goes_on in zip(actions, onward, strict=True) if goes_on
        ]
        _, s, a, following, t = np.ix_([0], *map(range, (size, self.actions, self.observations, size)))
        row, goes_on = (onward.cumsum() - 1)[a], onward[a] & living[following]

        def factor(given: list[str], outcomes: list[str], row: Any, outcome: Any, applies: Any) -> Factor:
            names = np.array(
                [[f"P({each} | {condition})" for each in outcomes] for condition in given], object
            )
            return Factor(names, np.where(applies, row * len(outcomes) + outcome, -1))

        if self.observed:
            values, readings = [*map(self.describe, range(math.prod(self._sizes)))], self.readings()
            given, nexts = [f"{x}, {each}" for each in after for x in values], [f"next {x}" for x in values]
            origins = row * len(values) + readings[:, None, None, None, None]
            return [factor(given, nexts, origins, readings[following], goes_on)]
        states = [f"{self.name}={level}" for level in self.levels]
        given, nexts = [f"{x}, {each}" for each in after for x in states], [f"next_{x}" for x in states]
        factors = [factor(given, nexts, row * size + s, t, goes_on)]
        for name, codes in zip(self.signals, self._codes, strict=True):
            values = [grid.describe({name: np.array([code])}, 0) for code in range(grid.size(name))]
            factors.append(factor(states, values, t, codes[following], living[following]))
        return factors

    def transitions(self, tables: Tables) -> np.ndarray:
        law = super().transitions(tables) * self._visible[:, None, :, :, None]
        return law / law.sum(axis=(3, 4), keepdims=True)  # for the actions that are not open

    def fully_observed(self) -> "SignalDynamics":
        return replace(self, levels=self.levels[:1], observed=True)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TableSpecification(Specification):
    """What `hidden_state_model` returns. `terms` holds its formulas."""

    terms: TableModel

    from_table: ClassVar[bool] = True

    def __repr__(self) -> str:
        *columns, name = self.terms.grid.states
        parts = f"hidden: {name}", f"seen: {', '.join(columns)}", f"parameters: {', '.join(self.names)}"
        return f"TableSpecification({'; '.join(parts)})"

    @property
    def _signals(self) -> SignalDynamics:
        assert isinstance(self.dynamics, SignalDynamics)
        return self.dynamics

    @property
    def source(self) -> Any:
        """The model of the signals and the observed states, which reads the table."""
        return self._signals.table.source

    @property
    def unit_column(self) -> str:
        return self.source.unit_column

    def for_data(self, data: Any) -> tuple[Specification, Panel]:
        if isinstance(data, Panel):
            return self, data
        panel = self.source.panel(data)
        again = self._with(self.source.first_stage(panel).model, self.terms)
        return again, again.located(panel)

    def _with(self, table: Tabulated, terms: TableModel) -> "TableSpecification":
        names = "discount", "temperature", "first_belief", "skip_first_period"
        kept = {name: getattr(self, name) for name in names}
        return _specification(table, terms, self._signals.signals, **kept)

    def panel(self, data: Any) -> Panel:
        return data if isinstance(data, Panel) else self.located(self.source.panel(data))

    def located(self, panel: Panel) -> Panel:
        """A panel of the table, with the observations for its states."""
        plain = Panel(**{each.name: getattr(panel, each.name) for each in fields(Panel)})
        located = self._signals.table.located(plain)
        if (new := located.state < 0).any():
            raise InputError(
                f"At {panel.place(int(new.argmax()))} is a state that the fitted units could not reach. Fit "
                "the model to units that cover it."
            )
        return located

    @property
    def actions(self) -> Sequence[Any]:
        return self._signals.table.actions

    @property
    def listed_observations(self) -> int:
        return self._signals.table.listed_states

    def state_columns(self, observations: np.ndarray) -> pd.DataFrame:
        return self._signals.table.state_columns(observations)

    def check_open(self, panel: Panel, rows: np.ndarray, fitted: np.ndarray) -> None:
        check_open(self.source, self.state_columns(panel.state[rows]), panel.action[rows], fitted[rows])

    def as_the_data(self, frame: pd.DataFrame, time: np.ndarray) -> pd.DataFrame:
        reader, (first, step) = self.source.reader, self.source.calendar
        names = {"unit": reader.unit, "period": reader.period, "action": reader.action}
        names["hidden_state"] = self._signals.name
        return frame.assign(period=first + step * time).rename(columns=names)

    def changed(self, *, transitions: Any = None, payoff: Any = None, available: Any = None) -> Specification:
        """As for a model from `model_from_data`. A payoff may read the hidden state."""
        _check_moves(transitions, [*self._signals.signals, self._signals.name])
        table: Any = self._signals.table.changed(transitions=transitions, available=available)
        return self._with(table, self.terms.changed(payoff=payoff, available=available))
