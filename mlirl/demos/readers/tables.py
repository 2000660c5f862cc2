"""A table with one row a step, from text, a workbook, Parquet, a DataFrame or named columns.

A last row without an action holds the episode's last observation. A first row without one means that each row
has the action that led to its observation.
"""

import logging
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.tables import Table, clock, sequences, table_of
from mlirl._io.tables.periods import unit_labels
from mlirl.demos.building import build
from mlirl.demos.episodes import Recording
from mlirl.demos.fields import END_FLAGS, Fields, columns_of
from mlirl.demos.options import Reading
from mlirl.demos.readers.names import (
    Chosen,
    assign_columns,
    named_part,
    position_columns,
    trust,
    unused_columns,
)
from mlirl.demos.steps import UPRIGHT, joint_codes

log = logging.getLogger(__name__)

_GENERIC = re.compile(r"((obs|observation|state|ob|s|o)s?|observation\.state)?[\W\d_]*", re.IGNORECASE)
_PER_STEP = ("actions", "rewards", "next_observations")
_ROW_ORDER = (
    'If the rows are in time order, and each is one step, give demos.columns.step="" (--step-column "").'
)
LONGEST_FILLED_GAP = 3.5  # in steps
JITTER = 0.25


def read(table: Table, reading: Reading) -> Recording:
    columns, assumed = assign_columns(table, reading)
    _settle_labels(table, columns, reading)
    reading.ignore(unused_columns(table, columns))
    per_step = [field for field in _PER_STEP if field in columns]
    is_tracks = "step" in columns and not (per_step or columns.keys() & END_FLAGS)
    is_tracks &= "agent" in columns or bool(position_columns(columns["observations"]))
    parts = [_column(table, name, is_tracks) for name in columns["observations"]]
    names = []
    for name, part in zip(columns["observations"], parts, strict=True):
        numbered = [f"{name}[{at}]" for at in range(part.shape[1])]
        names += reading.value_names.get(name, numbered if len(numbered) > 1 else [name])
    observations, labels = np.hstack(parts), list[str]()
    del parts
    values = {field: np.hstack([_column(table, name, True) for name in columns[field]]) for field in per_step}
    values = {field: numbers for field, numbers in values.items() if not np.isnan(numbers).all()}
    by_episode = "episode" in columns or any(np.isnan(numbers).any() for numbers in values.values())
    if is_tracks:
        fields, by_episode = _tracks(table, columns, observations), True
    elif by_episode:
        fields, labels = _by_episode(table, columns, observations, values, reading)
    else:
        fields = _by_step(table, columns, observations, values)
    meaning = trust({field: names[0] for field, names in columns.items()})
    demos = build(fields, table.source, meaning, replace(reading, axes=UPRIGHT), by_episode)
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
        values["agent"] = _runs(table, columns)
    if "step" in columns:
        times = values["step"] = clock(table, columns["step"][0])
        if "agent" not in columns and (repeats := np.diff(times) == 0).sum() > 0.3 * len(times):
            advice = "Name the column that tells agents apart, with demos.columns.agent."
            raise table.error(int(repeats.argmax()) + 1, f"the step is repeated. {advice} {_ROW_ORDER}")
        if (np.diff(times) < 0).any() and len(np.unique(times)) == len(times):
            values.setdefault("agent", np.zeros(len(times)))  # One run, whose rows are out of order.
    return Fields(observations, **_with_discrete_actions(values), **_flags(table, columns))


def _by_episode(
    table: Table, columns: Chosen, observations: np.ndarray, values: dict[str, Any], reading: Reading
) -> tuple[Fields, list[str]]:
    """The fields, and the episodes' labels if they have any."""
    blank = np.isnan(next(iter(values.values()))).all(axis=1) if values else np.ones(len(table), bool)
    order, lengths, labels = _in_order(table, columns, blank, reading)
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
    return columns_of(table.vectors(name, allow_blank=allow_blank), places, f"{table.source}: {choice}")


def _with_discrete_actions(values: dict[str, Any]) -> dict[str, Any]:
    """One column of whole numbers names actions."""
    if "actions" in values and values["actions"].shape[1] == 1:
        actions = np.nan_to_num(values["actions"][:, 0])
        if (actions == actions.round()).all() and np.abs(actions).max() < 2**53:
            return values | {"actions": actions.astype(np.int64)}
    return values


def _settle_labels(table: Table, columns: Chosen, reading: Reading) -> None:
    """Keep the agent column only if it labels several agents."""
    if "agent" in columns.keys() - reading.columns and not _holds_labels(table, columns["agent"][0]):
        del columns["agent"]
    if "agent" in columns and "episode" in columns:
        if _runs(table, columns).max() == unit_labels(table, columns["episode"][0])[0].max():
            del columns["agent"]
        else:
            agent = columns["agent"][0]
            reading.say(f"{reading.source} has several agents in an episode, so each {agent} gets its own.")


def _runs(table: Table, columns: Chosen) -> np.ndarray:
    """Each row's episode and agent, as one number."""
    labels = [unit_labels(table, columns[field][0])[0] for field in ("episode", "agent") if field in columns]
    return joint_codes(np.zeros(len(table), int), *labels)


def _in_order(
    table: Table, columns: Chosen, blank: np.ndarray, reading: Reading
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The rows in order, and each episode's count of them and label. `blank` marks rows without an action."""
    if "episode" not in columns:
        return *_between_blanks(_runs(table, columns), blank), []
    episode, step, agent = (columns.get(field, [""])[0] for field in ("episode", "step", "agent"))
    order, lengths, names, _ = sequences(table, episode, None, agent or None)
    apart = (np.diff(order) != 1) & (np.diff(np.repeat(range(len(names)), lengths)) == 0)
    firsts = order[lengths.cumsum() - lengths]
    _refuse_lone_row(table, columns, firsts, lengths, names)
    # Environments that are recorded together take turns. Otherwise a label may have been used twice.
    take_turns = 2 * apart.sum() > len(apart) and np.diff(order)[apart].max() <= len(names)
    if step:
        order = _in_step_order(table, columns, order)
    elif apart.any() and not (agent or take_turns or "step" in reading.columns):
        problem = f"this {episode} goes on after the rows of another. Add a column that numbers the steps."
        raise table.error(int(order[1:][apart].min()), f"{problem} {_ROW_ORDER}")
    # Episodes keep the file's order. Where their rows are mixed it has none, and numbers in labels decide.
    if apart.any() and all(re.search(r"\d", name) for name in names):
        return order, lengths, names
    places = np.argsort(firsts)
    order = order[np.argsort(np.repeat(firsts, lengths), kind="stable")]
    return order, lengths[places], [names[place] for place in places]


def _in_step_order(table: Table, columns: Chosen, file_order: np.ndarray) -> np.ndarray:
    step, codes = columns["step"][0], _runs(table, columns)
    try:
        return sequences(table, columns["episode"][0], step, columns.get("agent", [None])[0]).order
    except InputError as error:
        gaps = np.diff(clock(table, step)[file_order])[np.diff(codes[file_order]) == 0]
        if not (gaps > 0).all():
            raise
        # A counter that skips has lost a row. A wall clock never keeps time, and only gives the order.
        beats = gaps / np.median(gaps)
        if (np.abs(beats - np.rint(beats)) > 0.12).mean() > 0.3:
            return file_order
        raise InputError(f"{error} {_ROW_ORDER}") from None


def _refuse_lone_row(
    table: Table, columns: Chosen, firsts: np.ndarray, lengths: np.ndarray, names: list[str]
) -> None:
    """A slip in a label, or a row of statistics, is one row with a label like no long episode's."""
    wordings = [re.sub(r"\d+", "", name) for name in names]
    usual = {wording for wording, length in zip(wordings, lengths, strict=True) if length > 1}
    lone = [place for place, wording in enumerate(wordings) if wording not in usual]
    for place in lone if lengths.max() > 4 else ():
        if not any(table.flags(name)[firsts[place]] for name in columns.get("terminated", ())):
            problem = f"episode {names[place][:40]!r} has this row alone. Correct or remove it."
            raise table.error(int(firsts[place]), problem)


def _between_blanks(codes: np.ndarray, blank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(codes, kind="stable")
    blank = blank[order]
    # A blank that is neither the first row nor the last is a lost value, which the caller refuses.
    is_last = np.roll(blank, -1) if blank[0] else blank & blank[-1]
    is_last |= np.append(np.diff(codes[order]) != 0, True)
    return order, np.diff(np.flatnonzero(is_last), prepend=-1)


def _holds_labels(table: Table, name: str) -> bool:
    """Names or whole numbers, each on several rows."""
    with suppress(InputError):
        texts = table.labels(name)[1]
        is_measured = any(re.fullmatch(r"\[.*|-?\d*\.\d*[1-9]\d*", text, re.DOTALL) for text in texts)
        return len(texts) <= len(table) / 2 and not is_measured
    return False


def _tracks(table: Table, columns: Chosen, positions: np.ndarray) -> Fields:
    """Trackers lose sight of things, so a short gap is filled along a line, and a long one cuts the track."""
    source, step = table.source, columns["step"][0]
    codes, times = _runs(table, columns), clock(table, step)
    if not columns.keys() & {"episode", "agent"} and len(np.unique(times)) < len(times):
        codes = np.cumsum(np.diff(times, prepend=times[0]) < 0)  # The clock starts again for each track.
    order = np.lexsort((times, codes))
    order = order[~np.isnan(positions[order]).any(axis=1)]
    twice = np.flatnonzero((np.diff(codes[order]) == 0) & (np.diff(times[order]) == 0))
    elsewhere = twice[(positions[order[twice]] != positions[order[twice + 1]]).any(axis=1)]
    if len(elsewhere) > len(order) / 100:
        first, second = order[elsewhere[0] : elsewhere[0] + 2]
        problem = f"{step} {table.cell(step, second)} is repeated from row {table.rows[first]}, elsewhere"
        advice = "Name the column that tells the tracks apart, with demos.columns.agent or --agent-column."
        raise table.error(second, f"{problem}. {advice}")
    order = np.delete(order, twice + 1)
    if lost := len(table) - len(order):
        log.info(f"{source}: {lost:,} rows with no position, or a repeated {step}, are left out.")
    times, positions, inside = times[order], positions[order], np.diff(codes[order]) == 0
    if not inside.any():
        raise InputError(f"{source} has no track with two positions. Check demos.columns.agent and step.")
    gaps = np.diff(times)
    interval = float(np.quantile(gaps[inside], 0.5, method="lower"))
    cuts = np.flatnonzero(~inside | (gaps > LONGEST_FILLED_GAP * interval)) + 1
    tracks, uneven = [], 0
    for own_times, track in zip(np.split(times, cuts), np.split(positions, cuts), strict=True):
        if (np.abs(np.diff(own_times) / interval - 1) > JITTER).any():
            count = int((own_times[-1] - own_times[0]) / interval + JITTER) + 1
            even = own_times[0] + interval * np.arange(count)
            track = np.column_stack([np.interp(even, own_times, axis) for axis in track.T])
            uneven += 1
        tracks.append(track)
    if (long := len(cuts) - np.count_nonzero(~inside)) or uneven:
        log.info(
            f"{source}: one step is {interval:g} of {step}. Tracks are cut at {long:,} gaps of over three "
            f"steps, and {uneven:,} with shorter gaps or uneven times are interpolated to even steps."
        )
    return Fields(tracks, truncated=[True] * len(tracks))


def as_headerless_tracks(values: np.ndarray, reading: Reading, source: str) -> Table | None:
    """A table without a header whose rows are frame, id, x and y, as in the ETH and UCY files, or id first.

    Where two such labels lead other columns, what those hold is for the user to say.
    """
    if values.ndim != 2 or values.shape[1] < 4 or len(values) < 10:
        return None
    labels, rest = values[:, :2], values[:, 2:]
    distinct = [len(np.unique(each, axis=0)) for each in (*labels.T, labels)]
    if max(distinct[:2]) == len(values) or distinct[2] < 0.99 * len(values):
        return None
    # The id is the label within which the positions move least from row to row.
    apart, moves = np.abs(rest - np.roll(rest, len(rest) // 2 + 1, axis=0)).mean(), {}
    for at in np.flatnonzero((labels == labels.round()).all(axis=0)):
        order = np.lexsort((labels[:, 1 - at], labels[:, at]))
        moves[at] = np.abs(np.diff(rest[order], axis=0))[np.diff(labels[order, at]) == 0].mean()
    if not moves or moves[agent := min(moves, key=moves.__getitem__)] > apart / 2:
        return None
    # ETH's obsmat files hold x, z, y and three speeds, with no height.
    is_obsmat = rest.shape[1] == 6 and not rest[:, [1, 4]].any()
    choices = f"demos.columns.agent={agent} demos.columns.step={1 - agent} demos.columns.observations="
    if rest.shape[1] > 2 and not is_obsmat:
        raise InputError(
            f"{source} has no header. Of its {values.shape[1]} columns, counted from 0, {agent} looks like "
            f"an episode or agent and {1 - agent} like a step. Say what the others hold, with {choices}[...] "
            "and, if it has actions, demos.columns.actions=[...]."
        )
    reading.say(f"{reading.source} has no header, and is read as tracks: {choices}[2,{3 + is_obsmat}].")
    columns = {"agent": labels[:, agent], "step": labels[:, 1 - agent]}
    return table_of(columns | {"x": rest[:, 0], "y": rest[:, 1 + is_obsmat]}, len(values), source)
