"""Panels and transitions in tables whose states and actions are numbered."""

import unicodedata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlirl._core.errors import InputError
from mlirl._io.files import PathLike, write_text
from mlirl._io.tables import Table
from mlirl._io.tables.frames import open_table
from mlirl.estimation.panel import UNKNOWN, Integers, Panel
from mlirl.estimation.rows import check_no_weights, panel_rows, panel_table
from mlirl.estimation.summary import csv_text

ACTION_WORDS = {"keep": 0, "replace": 1, "0": 0, "1": 1}
ADVICE = "Name the columns with demos.columns.unit=NAME, and likewise period, state and action."


def read_panel(
    path: Any,
    *,
    unit: str = "unit",
    period: str | None = "period",
    state: str = "state",
    action: str = "action",
    increment: str | None = None,
    weight: str | None = None,
) -> Panel:
    """Read a DataFrame, or a CSV, Stata, Parquet or Excel file. The keywords name its columns.

    It has one row for each unit and period, in any order, or one a unit with columns such as state_1990.
    Periods are evenly spaced numbers or dates, of which some may be missing, and are renumbered from 0 in
    each unit. With `period=None` each unit's rows are in time order. States and actions are numbered from 0;
    two actions may also be written no and yes, false and true, or keep and replace. The columns "next_state"
    and, for buses, "increment" are used if present.
    """
    required = [action, state, *filter(None, (increment, weight))]
    following, increment = f"next_{state}", increment or "increment"
    table = panel_table(path, unit, period, required, [following, increment], ADVICE)
    if weight is None:
        advice = "Give weight={0!r} to use it, or weight='' to ignore it (demos.columns.weight)."
        check_no_weights(table, [unit, period or "", *required], advice)
    rows = panel_rows(table, unit, period)
    missed = table.blanks(state) & table.blanks(action)
    columns = {"state": table.integers(state, missed), "action": _actions(table, action, missed)}
    if following in table:
        columns["next_state"] = table.integers(following, table.blanks(following))
    if increment in table:
        kept = ~missed[rows.order]
        unknown = rows.order[~(rows.followed & kept & np.roll(kept, -1))]
        columns["increment"] = _increments(table, increment, unknown)
    if weight:
        columns["weight"] = table.numbers(weight, allow_blank=bool(missed.any()))
    return rows.panel(~missed[rows.order], **{name: values[rows.order] for name, values in columns.items()})


def write_panel(panel: Panel, path: PathLike) -> None:
    """Write a CSV that `read_panel` reads back."""
    columns = {
        "unit": [panel.labels[unit] for unit in panel.unit.tolist()],
        "period": (panel.period if panel.first_period is None else panel.time).tolist(),
        "state": panel.state.tolist(),
        "action": panel.action.tolist(),
    }
    for name in ("increment", "next_state", "weight"):
        if (values := getattr(panel, name)) is not None:
            columns[name] = ["" if value == UNKNOWN else value for value in values.tolist()]
    write_text(path, csv_text([columns, *zip(*columns.values(), strict=True)]))


def read_moves(path: PathLike, **columns: Any) -> tuple[Integers, Integers, Integers]:
    """The transitions in a table with the columns state, action and next_state, or in a panel."""
    state, action = columns.get("state", "state"), columns.get("action", "action")
    advice = "Give the columns state, action and next_state, or those of a panel."
    table = open_table(path, [state, action], advice)
    if f"next_{state}" not in table:
        return read_panel(path, **{key: name for key, name in columns.items() if key != "weight"}).moves()
    known = ~table.blanks(f"next_{state}")
    moves = table.integers(state), _actions(table, action, ~known), table.integers(f"next_{state}", ~known)
    return moves[0][known], moves[1][known], moves[2][known]


def spelling(word: object) -> str:
    """What an action or a category is known by: "Enter." is "enter", and 1.0 and True are "1"."""
    if isinstance(word, float | bool | np.floating | np.bool_) and float(word).is_integer():
        return str(int(word))
    text = " ".join(unicodedata.normalize("NFKC", str(word)).split()).casefold().removesuffix(".")
    return {"true": "1", "false": "0"}.get(text, text)


def _actions(table: Table, name: str, excused: NDArray[np.bool_]) -> Integers:
    codes, texts = table.texts(name)
    words = list(map(spelling, texts))
    used = {words[code] for code in np.unique(codes[~excused])}
    if used <= set(ACTION_WORDS):
        return np.array([ACTION_WORDS.get(word, UNKNOWN) for word in words])[codes]
    if all(word.isalpha() for word in used) and not (table.blanks(name) & ~excused).any():
        try:
            return table.flags(name).astype(np.int64)
        except InputError:
            raise table.error(
                0,
                f"{name} holds words ({', '.join(texts[:5])}). Number the actions from 0, or build the model "
                "with model_from_data (env=panel).",
            ) from None
    return table.integers(name, excused)


def _increments(table: Table, name: str, unknown: Integers) -> Integers:
    steps = table.numbers(name, allow_blank=True)
    steps[unknown] = 0
    wrong = ~((steps >= 0) & (steps < 2**31) & (steps == np.floor(steps)))
    if wrong.any():
        raise table.error(
            int(wrong.argmax()),
            f"{name} must be the whole number of bins travelled up to the next period. "
            "Only a row with no next period may leave it empty.",
        )
    steps[unknown] = UNKNOWN
    return steps.astype(np.int64)
