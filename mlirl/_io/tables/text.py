"""Text files, and the rows of a file or a sheet that make up its table."""

import csv
import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.archives import check_unpacked_size, reading
from mlirl._io.files import PathLike
from mlirl._io.tables.table import Table, cell_text, is_number, parse_number, plain_name

log = logging.getLogger(__name__)

ADVICE = "Rename the columns."
HEADER_WITHIN_ROWS = 100
_SEPARATORS = (",", ";", "\t", "|")
# A block of a column is kept as one string, which takes a fifth of the memory of its cells.
_BLOCK_ROWS, _BETWEEN_CELLS = 256, "\0"
_VALUE, _COMMENT = re.compile(r"[^\W_]"), re.compile(r"\s*(#(\s|$)|```)")
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|count|std|sd|stdev|std\.? dev\.?|"
    r"min|minimum|max|maximum|\d\d%):?",
    re.IGNORECASE,
)

Required = Sequence[str] | Callable[[list[str]], bool]
Row = tuple[int, Sequence[Any]]


def read_text(path: PathLike, size: int = -1) -> str:
    """A file's text: Unicode if it is that, and otherwise Western European."""
    from bs4 import UnicodeDammit  # slow to import

    with Path(path).open("rb") as stream:
        data = stream.read(size)
    text = data and UnicodeDammit(data, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup
    return (text or "").replace("\0", "").replace("\ufeff", "")


def read_table(
    path: PathLike, required: Required, *, advice: str = ADVICE, or_numbers: bool = False, **decimal: Any
) -> Table:
    """Read the table under the first row that names all `required` columns, or that `required` accepts.

    Args:
        advice: Ends the message if there is no such row.
        or_numbers: Without such a row, read from the first row of numbers. If no header stands above it,
            the columns are called 0, 1, 2...
        decimal: `Table`'s `decimal` and `decimal_advice`.
    """
    source = Path(path).name
    csv.field_size_limit(2**31 - 1)  # A cell may hold a whole path or shape.
    with reading(path):
        check_unpacked_size(Path(path).stat().st_size, path)
        lines = (found[0] for found in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", read_text(path)))
        top = list(itertools.islice(lines, HEADER_WITHIN_ROWS))
        # Titles and names have spaces in them too, so spaces are the last resort.
        places = [*itertools.product(range(len(top)), _SEPARATORS), *((at, " ") for at in range(len(top)))]
        records = {place: _record(top, *place) for place in places}
        header = next((place for place, cells in records.items() if is_header(cells, required)), None)
        found = (*header, None) if header else _first_numbers(records) if or_numbers else None
        if found is None:
            seen = [cells for (_, mark), cells in records.items() if mark != " "]
            raise no_header(source, seen, required, advice)
        start, separator, names = found
        rows = _rows(itertools.chain(top[start:], lines), separator, start, source)
        names = names or list(next(rows)[1])
        # R's write.table gives its row names, which it quotes, no heading.
        if len(records.get((start + 1, separator), ())) == len(names) + 1 and all(
            re.match(rf'"[^"]+"[{separator}]', line) for line in top[start : start + 2]
        ):
            names = ["", *names]
        numbers, blocks = [], [list[str]() for _ in names]
        data = data_rows(rows, names, source)
        while block := list(itertools.islice(data, _BLOCK_ROWS)):
            numbers.append(np.array([number for number, _ in block]))
            for column, cells in zip(blocks, zip(*(cells for _, cells in block), strict=True), strict=True):
                column.append(_BETWEEN_CELLS.join(cells))

    @lru_cache(maxsize=1)
    def load(at: int) -> np.ndarray:
        return np.array(_BETWEEN_CELLS.join(blocks[at]).split(_BETWEEN_CELLS), object)

    names = list(map(cell_text, names))
    return without_total(Table(source, names, np.concatenate(numbers), load, separator, **decimal))


def is_header(cells: list[str], required: Required) -> bool:
    if callable(required):
        return required(cells)
    return set(map(plain_name, required)) <= set(map(plain_name, cells))


def no_header(source: str, rows: list[list[str]], required: Required, advice: str) -> InputError:
    """The error for a file that has no header among `rows`. It quotes the row most like one."""
    if not any(map(any, rows)):
        return InputError(f"{source} is empty. Export it again.")
    wanted = [] if callable(required) else required
    lacks = [[repr(name) for name in wanted if not is_header(cells, [name])] for cells in rows]
    words = [sum(bool(cell) and not is_number(cell) for cell in cells) for cells in rows]
    best = min(range(len(rows)), key=lambda at: (len(lacks[at]), -words[at]))
    lack = f"no column {' or '.join(lacks[best])}" if wanted else "no header with the columns needed"
    seen = ", ".join(" ".join(cell.split())[:30] for cell in rows[best][:20])
    return InputError(f"{source} has {lack}.{f' Its columns are {seen}.' * seen.isprintable()} {advice}")


def data_rows(rows: Iterable[Row], names: Sequence[Any], source: str) -> Iterator[Row]:
    """Rows as wide as the header. Only those without a value, comments and repeated headers are left out."""
    width, found = len(names), False
    for number, cells in rows:
        if not (cells and str(cells[0])[:1].isalnum()):
            filled = [text for text in map(cell_text, cells) if _VALUE.search(text)]
            if not filled or (len(filled) == 1 and _COMMENT.match(filled[0])):
                continue
        if cells == names and not is_number(names[-1]):
            continue
        if len(cells) != width:
            if any(map(cell_text, cells[width:])):
                problem = f"{source}, row {number}: {len(cells)} cells under a header of {width}"
                raise InputError(f"{problem}. Give each column a heading, and quote values with a separator.")
            cells = [*cells[:width], *[""] * (width - len(cells))]
        found = True
        yield number, cells
    if not found:
        raise InputError(f"{source} has a header but no rows of data.")


def without_total(table: Table) -> Table:
    """Leave out a last row of totals that add up, and refuse other statistics, which would pass for data."""
    last = np.array([table.load(at)[-12:] for at in range(min(2, len(table.names)))], object).T
    leads = [next(filter(None, map(cell_text, cells)), "").casefold() for cells in last]
    words = list(itertools.takewhile(_SUMMARY.fullmatch, reversed(leads)))
    # A word that is repeated names a unit, and Max alone may be a person.
    if words in ([], ["max"], ["min"]) or len(set(words)) < len(words) or len(words) == len(table):
        return table

    def adds_up(cells: np.ndarray) -> bool:
        values = (np.array([parse_number(cell, mark) for cell in cells]) for mark in ".,")
        return any(np.isclose(np.nansum(each[:-1]), each[-1], 1e-3, 1e-2) for each in values)

    totals = [adds_up(cells) for cells in map(table.load, range(len(table.names))) if is_number(cells[-1])]
    if len(words) > 1 or not all(totals):
        problem = f"{words[-1]!r} looks like a statistic of the rows above"
        raise table.error(len(table) - len(words), f"{problem}. Remove it, or rename it if it is data.")
    log.info(f"{table.source}: row {table.rows[-1]} holds the sums of the rows above, and is left out.")
    return replace(table, rows=table.rows[:-1], load=lambda at: table.load(at)[:-1])


def _rows(lines: Iterable[str], separator: str, skipped: int, source: str) -> Iterator[Row]:
    if separator == " ":
        numbered = enumerate(line.replace("\t", " ").strip() for line in lines)
        # NumPy writes the header as a comment.
        lines = ("" if at and _COMMENT.match(line) else line.removeprefix("# ") for at, line in numbered)
    # Without `strict`, one stray quote would swallow every later row in silence.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = skipped
    try:
        for number, cells in enumerate(reader, skipped + 1):
            yield number, cells
    except csv.Error as error:
        raise InputError(
            f"{source}, row {number + 1}: a quote is not closed, or text follows it ({error})."
        ) from None


def _record(lines: list[str], start: int, separator: str) -> list[str]:
    """The cells of the row that begins on line `start`. A comment has none, unless it could be a header."""
    try:
        cells = list(next(_rows(lines[start:], separator, 0, ""))[1])
    except InputError:
        return []
    return [] if lines[start].lstrip().startswith(("# ", "%")) and any(map(is_number, cells)) else cells


def _first_numbers(records: dict[tuple[int, str], list[str]]) -> tuple[int, str, list[str] | None] | None:
    """The line to start at, the separator, and names for the columns unless that line has them."""
    # A comma may be a decimal mark, so it is the separator only if no other of the marks is.
    for start, separator in sorted(records, key=lambda place: (place[0], ";\t|, ".index(place[1]))):
        cells = records[start, separator]
        cells = cells[:-1] if cells[-1:] == [""] else cells
        counted = [str(number) for number in range(len(cells))]
        # pandas calls unnamed columns 0, 1, 2..., after an index without a name.
        if len(cells) > 1 and cells == ["", *counted[:-1]]:
            return start, separator, None
        if 2 * sum(map(is_number, cells)) <= len(cells) or (len(cells) == 1 and separator != " "):
            continue
        if cells == counted and not all(map(str.isdigit, records.get((start + 1, separator), []))):
            return start, separator, None
        above = next((at for at in reversed(range(start)) if any(records[at, separator])), None)
        heading = [] if above is None else records[above, separator]
        if separator == "," and len(cells) == 2 and len(heading) == 1 and heading[0].isidentifier():
            continue  # One named column, with decimal commas.
        if above is None or len(cells) not in (len(heading), len(heading) - (heading[-1] == "")):
            return start, separator, counted
        # A row above with some numbers is data with bad cells, which the caller will name.
        return above, separator, counted if any(map(is_number, heading)) else None
    return None
