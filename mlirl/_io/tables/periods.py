"""Read periods and dates, put rows in order by them, and refuse a period that is missing or repeated."""

import html
import re
import unicodedata
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.tables.table import Table

_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+\b[^>]*>|\*\*|`")
_MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.(1[89]|2[01])\d\d")
_DATES = "Write dates as 2024-01-31"
_DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
_NAMED_DAYS = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_MONTHS = ("%Y %m", "%m %Y", "%m %y", "%Y m %m", "%b %Y", "%b %y", "%Y %b")
_FORMATS = ("ISO", *_DAYS, *_NAMED_DAYS, *_MONTHS, "%G w %V", "")  # The last is a time alone.
_CLOCK = re.compile(r"(?:^|[ t,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$")


class Sequences(NamedTuple):
    """`column[order]` runs through `units` one after another, with `lengths` rows each.

    In that order, `time` counts the periods since the table's earliest.
    """

    order: np.ndarray
    lengths: np.ndarray
    units: list[str]
    time: np.ndarray


class _Timeline(NamedTuple):
    order: np.ndarray
    steps: np.ndarray  # From each row in `order` to the next, in periods. It is 1 at a unit's last row.
    time: np.ndarray


def sequences(
    table: Table, unit: str, period: str | None, member: str | None = None, *, gaps: bool = False
) -> Sequences:
    """Sort by `unit`, then by `period`, which holds evenly spaced numbers or dates.

    Without a `period` each unit's rows keep their order. With a `member` column, each of a unit's members
    has a sequence of its own. With `gaps`, periods may be missing.
    """
    codes, units = unit_labels(table, unit, period)
    if member is not None:
        own, members = unit_labels(table, member, period)
        pairs, codes = np.unique(codes * len(members) + own, return_inverse=True)
        units = [f"{units[pair // len(members)]}, {member} {members[pair % len(members)]}" for pair in pairs]
    lengths = np.bincount(codes)
    if not period:
        time = np.arange(len(table)) - np.repeat(lengths.cumsum() - lengths, lengths)
        return Sequences(np.argsort(codes, kind="stable"), lengths, units, time)

    def faults(line: _Timeline) -> np.ndarray:
        return line.steps < 1 if gaps else line.steps != 1

    lines = [_timeline(codes, times) for times in _scales(table, period)]
    ranks = [(faults(line).sum(), (line.steps != 1).sum()) for line in lines]
    lines = [line for line, rank in zip(lines, ranks, strict=True) if rank == min(ranks)]
    best = min(lines, key=lambda line: np.diff(np.unique(line.time)).max(initial=0))
    if faults(best).any():
        at = int(faults(best).argmax())
        before, after = map(int, best.order[at : at + 2])
        earlier, later = table.cell(period, before), table.cell(period, after)
        whose, other = f"{unit} {units[codes[after]]}", f"row {table.rows[before]}"
        if earlier == later:
            advice = "Correct or remove one of them, or name the column that tells them apart."
            raise table.error(after, f"{period} {later} of {whose} is repeated from {other}. {advice}")
        cause = "something is missing between" if best.steps[at] else "that is too short a step"
        advice = f"Add the missing rows, or give the later ones another {unit}."
        problem = f"{whose} goes from {period} {earlier} ({other}) to {later}: {cause}"
        raise table.error(after, f"{problem}. {advice}")
    for line in lines:
        if (differs := line.order != best.order).any():
            index = int(best.order[differs.argmax()])
            doubt = "could have the day or the month first, and the order of the rows depends on it"
            raise table.error(index, f"{period} {table.cell(period, index)} {doubt}. {_DATES}.")
    _check_not_coded(table, period, best)
    return Sequences(best.order, lengths, units, best.time)


def clock(table: Table, period: str) -> np.ndarray:
    """Each row's time, however unevenly spaced: the column's numbers, or its dates in seconds."""
    numbers, dates = _readings(table, period)
    if numbers is not None:
        return numbers
    # Where the day could be the month, the wrong reading scatters the days of a month over a year.
    return min(((each - each.min()) / np.timedelta64(1, "s") for each in dates), key=np.ptp)


def unit_labels(table: Table, unit: str, period: str | None = None) -> tuple[np.ndarray, list[str]]:
    """The labels as typed. A slip in one would split its unit, and a row of notes would become a unit.

    So a label that is another with markup or in full-width letters is that other. Other slips are refused.
    """
    codes, units = table.labels(unit)
    places = {name: place for place, name in enumerate(units)}
    unmarked = (unicodedata.normalize("NFKC", html.unescape(_MARKUP.sub("", name))).strip() for name in units)
    kept, same = np.unique([places.get(name, at) for at, name in enumerate(unmarked)], return_inverse=True)
    codes, units, spelt = same[codes], [units[place] for place in kept], dict[str, int]()
    lengths, times = np.bincount(codes), table.cells(period) if period else None
    for code, name in enumerate(units):
        if (other := spelt.setdefault(re.sub(r"\s|\.0*$", "", name.casefold()), code)) != code:
            rare, usual = sorted((code, other), key=lambda each: lengths[each])
            if (
                lengths[rare] == 1
                if times is None
                else {*times[codes == rare]}.isdisjoint(times[codes == usual])
            ):
                problem = f"{units[rare]!r} looks like another spelling of {units[usual]!r}"
                advice = f"Spell each {unit} one way, or name different ones more differently."
                raise table.error(int((codes == rare).argmax()), f"{problem}. {advice}")
    shapes = [re.sub(r"-?\d+", "0", name) for name in units]
    usual_shapes = {shape for shape, length in zip(shapes, lengths, strict=True) if length > 1}
    strays = [code for code, shape in enumerate(shapes) if shape not in usual_shapes]
    if strays and len(usual_shapes) == 1 and "0" in min(usual_shapes) and 4 * len(strays) < len(table):
        problem = f"{unit} {units[strays[0]][:40]!r} has this row alone, and is not numbered like the others"
        raise table.error(int((codes == strays[0]).argmax()), f"{problem}. Correct it, or remove the row.")
    return codes, units


def _check_not_coded(table: Table, period: str, line: _Timeline) -> None:
    """Numbers such as 2023.4, 202352 or the year 99 seem to skip periods that no unit has."""
    skips = np.where(np.isin(line.time + 1, line.time), 0, line.steps)
    if skips.max() > 3:
        before, after = map(int, line.order[skips.argmax() :][:2])
        jump = f"{table.cell(period, before)} to {table.cell(period, after)}"
        if re.fullmatch(r"(\d{4}[.,]?\d\d?|\d\d?\.\d{3,4}) to .*|[0-2]?\d to [6-9]\d", jump):
            problem = f"{period} jumps from {jump}, so it seems to hold shortened years, or parts of years"
            raise table.error(after, f"{problem}. {_DATES}, 2024Q1 or 2024W01.")


def _readings(table: Table, period: str) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """The column as numbers if it can be read so, and as dates in each way that it can."""
    cells = table.cells(period)
    if cells.dtype.kind == "M" and not np.isnat(cells).any():
        return None, [cells]
    numbers, refusal = None, None
    try:
        numbers = table.numbers(period)
    except InputError as error:
        refusal = error
    first = table.cell(period, 0)
    if numbers is not None and not re.fullmatch(r"\d{6}(\d\d)?(\.0)?|\d{4}\.\d\d|\d\d?\.\d{4}", first):
        return numbers, []
    codes, texts = table.texts(period)
    if all(map(_MONTH_AND_YEAR.fullmatch, texts)):
        numbers = None
    dates, fitting = _date_readings([text.removesuffix(".0") for text in texts])
    if refusal and not dates:
        problem = f"{period} is {texts[fitting][:40]!r}. {_DATES}."
        raise table.error(int((codes == fitting).argmax()), problem) if fitting else refusal
    return numbers, [each[codes] for each in dates]


def _scales(table: Table, period: str) -> Iterator[np.ndarray]:
    """Each row's time, on every scale that could make the periods evenly spaced."""
    numbers, dates = _readings(table, period)
    if numbers is not None:
        yield numbers
    for moments in dates:
        for length in ("M", "us", "Y"):
            counts = moments.astype(f"datetime64[{length}]").astype(np.int64)
            yield (counts - counts.min()).astype(np.float64)
        if np.is_busday(days := moments.astype("datetime64[D]")).all():
            yield np.busday_count(days.min(), days).astype(np.float64)


def _timeline(codes: np.ndarray, times: np.ndarray) -> _Timeline:
    order = np.lexsort((times, codes))
    within, gaps = np.diff(codes[order]) == 0, np.diff(times[order])
    forward = gaps[within & (gaps > 0)]
    forward = forward if len(forward) else np.append(np.diff(np.unique(times)), np.ptp(times) or 1)
    step = float(np.quantile(forward, 0.5, method="lower"))
    step = 1.0 if forward.min() == 1 and step <= 3 else step
    # Rounding takes in months of unequal length and a clock's jitter, but never a skipped step.
    step = forward[np.rint(forward / step) == 1].mean()
    steps = np.append(np.where(within, np.rint(gaps / step), 1), 1).astype(np.int64)
    elapsed, firsts = np.cumsum(steps) - steps, np.flatnonzero(np.append(True, ~within))
    starts = np.rint((times[order][firsts] - times.min()) / step).astype(np.int64)
    return _Timeline(order, steps, elapsed + np.repeat(starts - elapsed[firsts], np.bincount(codes)))


def _date_readings(texts: list[str]) -> tuple[list[np.ndarray], int]:
    """The distinct readings of all `texts`, and the most texts in a row that any format fits."""
    readings, most = {}, 0
    for form in _FORMATS:
        moments = []
        try:
            for text in texts:
                moments.append(_parse(text, form))
            readings[tuple(moments)] = np.array(moments, "datetime64[us]")
        except (ValueError, OverflowError):
            most = max(most, len(moments))
    return list(readings.values()), most


def _parse(text: str, form: str) -> datetime:
    if form == "ISO":
        moment = datetime.fromisoformat(text)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    text, time = text.casefold(), timedelta()
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        time = timedelta(hours=hour, minutes=int(clock[2]), seconds=float(clock[3] or 0))
        text = text[: clock.start()]
    text = re.sub(r"^(\d{4})(\d\d)$", r"\1 \2", text)
    text = re.sub(r"q([1-4])", lambda quarter: f" {3 * int(quarter[1]) - 2}", text)
    text = " ".join(part[:3] if part.isalpha() else part for part in re.findall(r"[\d:]+|[^\W\d_]+", text))
    if " w " in form:  # A week stands for its Monday.
        text, form = f"{text} 1", f"{form} %u"
    return datetime.strptime(text, form) + time
