"""A table with one row a step, from text, a workbook, Parquet, a DataFrame or named columns.

A last row without an action holds the episode's last observation. A first row without one means that each row
has the action that led to its observation.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.tables import Table, clock
from mlirl.demos.building import build
from mlirl.demos.episodes import Recording
from mlirl.demos.fields import END_FLAGS, Fields
from mlirl.demos.options import Reading
from mlirl.demos.readers import table_columns, track_tables
from mlirl.demos.readers.names import trust
from mlirl.demos.readers.table_columns import Chosen, named_part, position_columns
from mlirl.demos.readers.table_order import in_order, runs, settle_labels

_GENERIC = re.compile(r"((obs|observation|state|ob|s|o)s?|observation\.state)?[\W\d_]*", re.IGNORECASE)
_PER_STEP = ("actions", "rewards", "next_observations")


def read(table: Table, reading: Reading) -> Recording:
    columns, assumed = table_columns.assign_columns(table, reading)
    settle_labels(table, columns, reading)
    reading.ignore(table_columns.unused_columns(table, columns))
    per_step = [field for field in _PER_STEP if field in columns]
    is_tracks = "step" in columns and not (per_step or columns.keys() & END_FLAGS)
    is_tracks &= "agent" in columns or bool(position_columns(columns["observations"]))
    parts = [_column(table, name, is_tracks) for name in columns["observations"]]
    names = [
        each
        for name, width in zip(columns["observations"], (part.shape[1] for part in parts), strict=True)
        for each in reading.value_names.get(
            name, [f"{name}[{at}]" for at in range(width)] if width > 1 else [name]
        )
    ]
    observations, labels = np.hstack(parts), list[str]()
    del parts
    values = {field: np.hstack([_column(table, name, True) for name in columns[field]]) for field in per_step}
    values = {field: numbers for field, numbers in values.items() if not np.isnan(numbers).all()}
    by_episode = "episode" in columns or any(np.isnan(numbers).any() for numbers in values.values())
    if is_tracks:
        fields, by_episode = track_tables.fields(table, columns, observations), True
    elif by_episode:
        fields, labels = _by_episode(table, columns, observations, values, reading)
    else:
        fields = _by_step(table, columns, observations, values)
    meaning = trust({field: names[0] for field, names in columns.items()})
    demos = build(
        fields, table.source, meaning, replace(reading, axes=("step", "value")), by_episode=by_episode
    )
    if len(labels) == len(demos) and "agent" not in columns:
        demos = replace(demos, episode_names=tuple(labels))
    named = None if all(map(_GENERIC.fullmatch, names)) else tuple(names)
    return replace(demos, format="csv", observation_names=named, assumed_columns=tuple(assumed))


def _flags(table: Table, columns: Chosen) -> dict[str, np.ndarray]:
    flags = {field: table.flags(columns[field][0]) for field in (*END_FLAGS, "starts") if field in columns}
    for name in columns.get("continues", ()):
        flags.setdefault("terminated", ~table.flags(name) & ~table.blanks(name))
    return flags


def _by_step(table: Table, columns: Chosen, observations: np.ndarray, values: dict[str, Any]) -> Fields:
    """Without an episode column, flags, a counter or the observations themselves show the episodes."""
    if "agent" in columns:
        values["agent"] = runs(table, columns)
    if "step" in columns:
        times = values["step"] = clock(table, columns["step"][0])
        if (np.diff(times) < 0).any() and len(np.unique(times)) == len(times):
            values.setdefault("agent", np.zeros(len(times)))  # One run, whose rows are out of order.
    return Fields(observations, **_with_discrete_actions(values), **_flags(table, columns))


def _by_episode(
    table: Table, columns: Chosen, observations: np.ndarray, values: dict[str, Any], reading: Reading
) -> tuple[Fields, list[str]]:
    """The fields, and the episodes' labels if they have any."""
    blank = np.isnan(next(iter(values.values()))).all(axis=1) if values else np.ones(len(table), bool)
    order, lengths, labels = in_order(table, columns, blank, reading)
    stops, is_step = lengths.cumsum(), np.ones(len(table), bool)
    first, last = blank[order[stops - lengths]], blank[order[stops - 1]]
    if first.all() and not last.all():
        is_step[stops - lengths] = False
    elif last.mean() > 0.5:  # One episode's blank among many that have none is a lost value, not a layout.
        is_step[stops[last] - 1] = False
    rows, ends = order[is_step], is_step.cumsum()[stops - 1]
    for field, numbers in values.items():
        if len(lost := np.argwhere(np.isnan(numbers[rows]))):
            name = columns[field][min(lost[0, 1], len(columns[field]) - 1)]
            advice = "Put a number there; only the episodes' last rows may lack one."
            raise table.error(rows[lost[0, 0]], f"{name} has no value. {advice}")
    by_step = {field: numbers[rows] for field, numbers in _with_discrete_actions(values).items()}
    # A flag may stand on the last step, or on the row of the last observation.
    for field, flags in _flags(table, columns).items():
        by_step[field], stepping = flags[rows], np.diff(ends, prepend=0) > 0
        by_step[field][ends[stepping] - 1] |= flags[order[stops - 1]][stepping]
    split = {field: np.split(each, ends[:-1]) for field, each in by_step.items()}
    return Fields(np.split(observations[order], stops[:-1]), **split), labels


def _column(table: Table, choice: str, allow_blank: bool) -> np.ndarray:
    """(rows, k): one number or one vector a cell."""
    name, places = named_part(table, choice)
    values = table.vectors(name, allow_blank=allow_blank)
    if places and (not range(values.shape[1])[places] or (places.stop or 0) > values.shape[1]):
        raise InputError(f"{table.source}: {choice} lies outside the {values.shape[1]} numbers of {name}.")
    return values[:, places or slice(None)]


def _with_discrete_actions(values: dict[str, Any]) -> dict[str, Any]:
    """One column of whole numbers names actions."""
    if "actions" in values and values["actions"].shape[1] == 1:
        actions = np.nan_to_num(values["actions"][:, 0])
        if (actions == actions.round()).all() and np.abs(actions).max() < 2**53:
            return values | {"actions": actions.astype(np.int64)}
    return values
