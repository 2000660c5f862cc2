"""`model_from_data`: check what the user says against the table, and settle the grid."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl._io.tables import plain_name
from mlirl._io.tables.frames import row_error
from mlirl.estimation.formulas import Expression, Formula, quoted
from mlirl.estimation.from_data.assumptions import check_ending
from mlirl.estimation.from_data.columns import Alternatives, named_categories
from mlirl.estimation.from_data.grid import (
    NEXT,
    Grid,
    binned,
    distinct_levels,
    is_continuous,
    is_numeric,
    observed_values,
)
from mlirl.estimation.from_data.levels import (
    MOST_PERIODS,
    extended,
    numeric_columns,
    steady_steps,
    with_clock,
)
from mlirl.estimation.from_data.model import TableModel
from mlirl.estimation.from_data.reading import Reader, TablePanel, action_number, by_action, check_names
from mlirl.estimation.from_data.transitions import Stated, expressions, stated_transitions
from mlirl.estimation.from_data.utility import Outcome, Utility
from mlirl.estimation.panel_files import spelling
from mlirl.estimation.rows import panel_table
from mlirl.tabular.checks import check_any_discount, check_count

MOST_ACTIONS = 200


def model_from_data(
    data: Any,
    *,
    states: Sequence[str],
    gamma: float,
    utility: Mapping[Any, str] | None = None,
    shared: Mapping[str, Mapping[Any, str] | str] | None = None,
    available: Mapping[Any, str] | str | None = None,
    outcomes: Mapping[str, Mapping[Any, str] | str] | None = None,
    transitions: Any = None,
    horizon: int | None = None,
    ends: str | bool | None = None,
    bins: Mapping[str, int | Sequence[float]] | None = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    unit: str | None = "unit",
    period: str | None = "period",
    action: str = "action",
    weight: str | bool | None = None,
    count: str | None = None,
    chosen: str | None = None,
) -> TableModel:
    """Describe a dynamic choice model in the words of a table, for `estimate`.

    Args:
        data: a DataFrame or the path of a table, long or wide.
        states: the columns that make up the state.
        gamma: the discount. It may be 1 if every life ends. At 0 the model is a logit, with no transitions.
        utility: a formula for each action, such as {"enter": "1 + size"}, whose parameters are then
            "enter:Intercept" and "enter:size". An action without one has utility 0.
        shared: parameters that actions have in common, as {"price": {"bus": "fare", "car": "toll"}}.
        available: for an action that is not always open, when it is, as {"order": "stock < 5"}.
        outcomes: for a column that is seen after some actions, its formula after each, or one for all, as
            {"log(wage)": {"work": "1 + age"}}. "wage" is normal, "log(wage)" log-normal, and "logit(hired)"
            0 or 1. In a utility, the column's name stands for its mean.
        transitions: by default each column's moves are estimated, given the columns that are seen to matter.
            For a column, give a rule ("age + 1"), a list of what it depends on (["size", "action"]), a
            matrix over its levels, or a table with the columns size, next_size and probability.
        horizon: the number of decisions, counted from the earliest period. Formulas may then use the period.
        ends: when a choice is the last, as "age == 64 or action == 'retire'", or False for never. It must be
            given if the data suggest an end.
        bins: to cut a column into bins, a number of them with equal shares of the data, or their edges.
        levels: all the values of a state column or of the action, where the data lack some.
        unit, period, action: the names of those columns. With `period=None`, each unit's rows are in time
            order, and with `unit=None` each row is a unit.
        weight, count: the column of sampling weights, or that of how many units each stands for.
            `weight=False` says that no column is either.
        chosen: if the table has a row for each alternative, the column that marks the one taken. In an
            action's formulas, a state that differs between alternatives is then that action's own.
    """
    check_any_discount(gamma)
    states = [states] if isinstance(states, str) else list(states)
    if not states or len(set(states)) < len(states) or action in states:
        raise InputError("states must name one or more columns, each once, and not the action.")
    for name, given in {"utility": utility, "shared": shared, "outcomes": outcomes}.items():
        if not isinstance(given, Mapping | None):
            raise InputError(f"{name} must be a dict, as in utility={{'enter': '1 + size'}}.")
    if (weight and count) or weight is True or ends is True:
        raise InputError(
            "Give weight or count, not both, as a column's name, and ends as a condition or False."
        )
    words = named_categories(
        states, action, levels, [utility, available, shared, outcomes], [ends, transitions]
    )
    if chosen:
        own = Alternatives(panel_table(data, unit, period, [action], chosen=chosen), action, states)
        states = [column for name in states for column in own.columns(name)]
        utility, available = own.by_action(utility), own.by_action(available)
        shared = {name: own.by_action(terms) for name, terms in (shared or {}).items()}
        bins, levels, transitions, words = map(own.by_column, (bins, levels, transitions, words))
        states, available = own.with_choice_sets(states, available)
    if horizon is not None:
        check_count("horizon", horizon)
        states = list(dict.fromkeys([period or "period", *states]))
    reader = Reader(
        unit=unit or "unit",
        period=period or "period",
        action=action,
        states=tuple(states),
        outcomes=tuple(Outcome.parse(name)[0] for name in outcomes or ()),
        weight=count or weight,
        counted=bool(count),
        words=words,
        chosen=chosen,
        in_row_order=not (period and unit),
        row_is_unit=not unit,
    )
    frame, stated = reader.frame(data), stated_transitions(transitions, states, action)
    conditions = Expression(str(ends)).alternatives if ends else []
    if horizon is not None:
        stated[reader.period], last = _horizon(frame, reader.period, horizon)
        conditions.append(last)
    bins, levels = dict(bins or {}), dict(levels or {})
    opening = available.values() if isinstance(available, Mapping) else filter(None, [available])
    thresholds = [*conditions, *(Expression(str(each)) for each in opening)]
    grid = _grid(frame, reader, stated, bins, levels, list(utility or ()), thresholds)
    following = [NEXT + name for name in states]
    check_names(grid, conditions, "ends", following)
    check_names(
        grid, (each for law in stated.values() for each in expressions(law)), "transitions", following
    )

    panel = reader.panel(grid, frame, quiet=True)
    payoffs = _utility(grid, panel, utility or {}, shared or {}, available, outcomes or {})
    if action not in levels:
        _check_rare_actions(frame, payoffs)
    model = TableModel(
        reader=reader,
        utility=payoffs,
        stated=stated,
        ends=conditions,
        gamma=gamma,
        static=gamma == 0,
        may_be_closed=available != {},
        calendar=_calendar(panel, reader.period),
        length=int(panel.age.max()) + 1,
    )
    model.check(panel)
    if not model.static:
        model = _over_a_life(model, panel, levels, ends)
    # Formulas take their categories and centres from the rows, and from where last rows led.
    led = panel.values[following][panel.moved & panel.last & ~model.last_rows(panel)].set_axis(states, axis=1)
    model = replace(
        model, utility=model.utility.settled(pd.concat([panel.values[states], led.drop_duplicates()]))
    )
    if not model.names:
        raise InputError(
            "The model has no parameter. Give an action a formula, as in utility={'enter': '1 + size'}."
        )
    return model


def _over_a_life(model: TableModel, panel: TablePanel, given: dict[str, Any], ends: Any) -> TableModel:
    """Settle when life ends, and the levels that lie between the data and that end."""
    steps = steady_steps(model.grid, panel, model.stated)
    grid, stated, clock = with_clock(model.grid, model.stated, steps, model.ends)
    if ends is not False:
        check_ending(replace(model, clock=clock, stated=stated), panel, steps, said=ends is not None)
    grid = extended(grid, panel, stated, [*given, *([clock.column] if clock else [])], clock, model.gamma)
    unbounded = tuple(name for name in numeric_columns(grid) if name not in given)
    return replace(model.on_grid(grid), stated=stated, clock=clock, unbounded=unbounded)


def _horizon(frame: pd.DataFrame, period: str, horizon: int) -> tuple[Expression, Expression]:
    """With a horizon the period is a state: its rule, and the condition for the last."""
    values = observed_values(frame[period])
    if horizon > MOST_PERIODS:
        raise InputError(f"A horizon may be at most {MOST_PERIODS:,} decisions. For no end, leave it out.")
    if not is_numeric(values):
        raise InputError(f"With a horizon, {period} must be a number, such as the age or the year of a life.")
    seen = np.unique(values)
    step = round(np.diff(seen).min().item(), 9) if len(seen) > 1 else 1
    if seen[-1] > seen[0] + step * (horizon - 0.5):
        raise InputError(
            f"{period} runs from {seen[0]} to {seen[-1]}, which is more than horizon={horizon} decisions. "
            "Raise it, or if units differ in age, make age a state and give ends='age == ...'."
        )
    last = seen[0] + step * (horizon - 1.5)
    return Expression(f"{quoted(period)} + {step}"), Expression(f"{quoted(period)} > {last}")


def _calendar(panel: TablePanel, period: str) -> tuple[float, float]:
    values = observed_values(panel.values[period])
    if not is_numeric(values) or not np.ptp(panel.time):
        return (values.iloc[0].item() if is_numeric(values) else 0), 1
    step = np.ptp(values).item() / np.ptp(panel.time).item()
    return values.min().item(), int(step) if step.is_integer() else step


def _utility(
    grid: Grid, panel: TablePanel, utility: Mapping, shared: Mapping, available: Any, outcomes: Mapping
) -> Utility:
    equations = [_outcome(grid, panel, name, given) for name, given in outcomes.items()]
    means = [each.column for each in equations]
    if len({*map(plain_name, (*means, *grid.levels))}) < len(means) + len(grid.levels):
        raise InputError("An outcome may have one entry in outcomes, and be neither a state nor the action.")
    formulas = {action_number(grid, name, "utility"): Formula(text, means) for name, text in utility.items()}
    check_names(grid, (part for each in formulas.values() for part in each.expressions), "utility", means)
    return Utility(
        grid=grid,
        formulas=formulas,
        shared={str(name): by_action(grid, terms, "shared", means) for name, terms in shared.items()},
        available=by_action(grid, available, "available"),
        payoffs={},
        outcomes=equations,
    )


def _outcome(grid: Grid, panel: TablePanel, name: str, given: Any) -> Outcome:
    column, link = Outcome.parse(name)
    if isinstance(given, Mapping):
        formulas = {action_number(grid, action, "outcomes"): Formula(text) for action, text in given.items()}
        prefixes = {action: f"{column}:{grid.of(grid.action)[action]}" for action in formulas}
    else:
        # Those who do not work often have a wage of 0 in place of none.
        actions = np.unique(panel.action[panel.values[column].fillna(0) != 0]).tolist()
        formulas, prefixes = dict.fromkeys(actions, Formula(given)), dict.fromkeys(actions, column)
    if not formulas:
        raise InputError(f"The outcome {column} has no value in the table, or no formula.")
    check_names(grid, (part for each in formulas.values() for part in each.expressions), "outcomes")
    return Outcome(column, link, formulas, prefixes)


def _grid(
    frame: pd.DataFrame,
    reader: Reader,
    stated: Stated,
    bins: dict[str, Any],
    given: dict[str, Any],
    named: list[Any],
    conditions: list[Expression],
) -> Grid:
    for setting, names, known in (
        ("bins", bins, reader.states),
        ("levels", given, (*reader.states, reader.action)),
    ):
        if wrong := [name for name in names if name not in known]:
            raise InputError(f"{setting} names {wrong[0]}, but can be for {', '.join(known)} only.")
    if both := [name for name in bins if name in given]:
        raise InputError(f"Give bins or levels for {both[0]}, not both.")
    tables = [frame, *(each for each in stated.values() if isinstance(each, pd.DataFrame))]
    columns = {}
    for name in reader.states:
        sources = [frame] if name in bins else tables
        parts = [table[each].dropna() for table in sources for each in (name, NEXT + name) if each in table]
        columns[name] = observed_values(pd.Series(list(given[name])) if name in given else pd.concat(parts))
        if columns[name].empty:
            raise InputError(f"The column {name} is empty.")
        if is_numeric(columns[name]) and not np.isfinite(columns[name]).all():
            raise InputError(
                f"The column {name} has a value that is not finite. Correct it, or leave it empty."
            )
    fixed = {*bins, *given, *(name for name, each in stated.items() if isinstance(each, np.ndarray))}
    continuous = tuple(name for name in columns if name not in fixed and is_continuous(columns[name]))
    levels, edges = {reader.action: _actions(frame, reader.action, given.get(reader.action), named)}, {}
    for name, values in columns.items():
        if name in bins:
            levels[name], edges[name] = binned(name, values, bins[name], conditions)
        elif name in given and not is_numeric(values):
            levels[name] = pd.CategoricalIndex(values.unique(), categories=values.unique())
        else:
            levels[name] = distinct_levels(name, values, exact=name in continuous)
    return Grid(reader.states, reader.action, levels, edges, continuous)


def _actions(frame: pd.DataFrame, column: str, given: Any, named: list[Any]) -> pd.Index:
    """Numbers in their order. Words as the formulas spell them, and with those that have none first."""
    values = observed_values(frame[column] if given is None else pd.Series(list(given)))
    if not 2 <= values.nunique() <= MOST_ACTIONS:
        raise InputError(
            f"{column} has {values.nunique()} distinct values, and a choice takes 2 to {MOST_ACTIONS}. "
            "Name the column of choices as the action, or group its values."
        )
    if is_numeric(values):
        return pd.Index(np.unique(values))
    spelt = {spelling(name): str(name) for name in named}
    found = {spelling(value): " ".join(str(value).split()) for value in values.value_counts().index[::-1]}
    plain = [found[word] for word in sorted(found) if word not in spelt]
    return pd.Index(plain + [name for word, name in spelt.items() if word in found], dtype=object)


def _check_rare_actions(frame: pd.DataFrame, payoffs: Utility) -> None:
    """A typing error or a code for "missing" would pass for one more action with utility 0, open to all."""
    grid, codes = payoffs.grid, payoffs.grid.encode(payoffs.grid.action, frame[payoffs.grid.action])
    counts, names = np.bincount(codes[codes >= 0]), grid.of(grid.action).tolist()
    plain = [action for action in range(len(counts)) if action not in {*payoffs.formulas, *payoffs.available}]
    rare = min(plain, key=lambda action: counts[action], default=0)
    if len(plain) < 2 or counts[rare] > max(1, 0.01 * counts.sum()):
        return
    others = [str(name) for name in names if name != names[rare]]
    close = isinstance(names[rare], str) and difflib.get_close_matches(names[rare], others, 1, 0.75)
    if close or not any(rare in terms for terms in payoffs.shared.values()):
        raise row_error(
            frame,
            int((codes == rare).argmax()),
            f"{grid.action} {names[rare]!r} is rare and has no utility of its own, so it looks like a slip. "
            "Correct it, give it a formula, or list all the actions in levels.",
        )
