"""A table's cells, which become numbers, flags or labels only when the caller asks for that."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mlirl._core.errors import InputError

# Where a number is expected, these say that it is missing. Among words they are words.
MISSING = frozenset(("", "nan", "na", "n/a", "#n/a", "<na>", "none", "null", "."))
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero"), True),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso"), False),
}
_LIST_START = re.compile(r"(array\(|tensor\()?\[|\(.*,\s")
_PAIR = re.compile(r"\(-?\d+,-?\d+\)|\d{3}( \d{3})+")  # as a number, -1,5 or 100200
_WRAPPING = re.compile(r"dtype=[\w.]+|np\.[a-z]+\d*|array|tensor|[\[\](),;]")
_GAPS = " '\u2019\u00a0\u202f"
_GROUPED = {
    decimal: re.compile(rf"[+\-]?[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{3}})+(?:[{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}
_SIGNS = str.maketrans("\u2212\u2013\uff0d\uff0e\uff0c\uff08\uff09", "---.,()")


@lru_cache(maxsize=2**16)
def plain_name(name: object) -> str:
    """A column's name without case, spaces and punctuation, so that "Bus ID" matches "bus_id"."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def first_named(names: Iterable[Any], wanted: Iterable[str]) -> Any:
    """Which of `names` is the earliest of `wanted`, as `plain_name` matches them. None if none is."""
    present = {plain_name(name): name for name in names}
    return next((present[name] for name in map(plain_name, wanted) if name in present), None)


def natural_order(text: str) -> tuple[list[int | str], str]:
    """A key for sorting that puts 2 before 10."""
    pieces = re.split(r"(^-\d{1,30}|\d{1,30})", text)
    return [int(piece) if index % 2 else piece.casefold() for index, piece in enumerate(pieces)], text


def cell_text(cell: Any) -> str:
    """A cell as it would be typed: trimmed, with 7 for the float 7.0, and empty for None and NaN."""
    if isinstance(cell, str | bytes):
        text = cell if isinstance(cell, str) else cell.decode(errors="replace")
        return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip())
    if isinstance(cell, float | bool | np.floating | np.bool_):
        return "" if cell != cell else str(int(cell)) if float(cell).is_integer() else str(cell)
    return "" if cell is None or (text := str(cell)) in ("NaT", "<NA>") else text


def table_of(columns: Mapping[str, Any], rows: int, source: str) -> "Table":
    """Columns that are arrays or lists already. Each is only touched when it is asked for."""
    names = list(columns)
    return Table(source, names, np.arange(1, rows + 1), lru_cache(None)(lambda at: columns[names[at]]))


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Columns are found as `plain_name` matches them.

    Attributes:
        rows: what messages call each row: its number in the file, or its index in a DataFrame.
        load: gives the column at a position.
        separator: that of a text file, or "" for a format that has types.
        decimal: the decimal mark, if the user gave it.
        value_labels: for a column of a Stata file, the word that stands for each number.
    """

    source: str
    names: list[str]
    rows: Any
    load: Callable[[int], Any]
    separator: str = ""
    decimal: str | None = None
    decimal_advice: str = "Save the numbers with a decimal point and without thousands marks."
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return plain_name(name) in self._positions

    def error(self, index: int, problem: str) -> InputError:
        """An error that names the file and the row of data row `index`."""
        return InputError(f"{self.source}, row {self.rows[index]}: {problem}")

    def position(self, name: str) -> int:
        if not (found := self._positions.get(plain_name(name))):
            shown = ", ".join(self.names[:30])
            raise InputError(f"{self.source} has no column {name!r}. Its columns are {shown}.")
        found = [at for at in found if self.names[at] == name] or found
        if name and any(not np.array_equal(self.load(at), self.load(found[0])) for at in found[1:]):
            raise InputError(f"{self.source} has {len(found)} different columns called {name!r}. Rename one.")
        return found[0]

    def cells(self, name: str) -> np.ndarray:
        """The column as the file holds it, in an array of its own type or of objects."""
        cells = self.load(self.position(name))
        if hasattr(cells, "to_numpy"):
            if cells.dtype.kind == "M":
                return cells.to_numpy("datetime64[us]")
            plain = isinstance(cells.dtype, np.dtype)
            cells = cells.to_numpy() if plain else cells.astype(object).to_numpy(object, na_value=None)
        if not isinstance(cells, np.ndarray):
            return np.fromiter(cells, object, len(self))
        return cells / np.timedelta64(1, "s") if cells.dtype.kind == "m" else cells

    def cell(self, name: str, index: int) -> str:
        return cell_text(self.cells(name)[index])

    def texts(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Each row's index into a list of the column's distinct texts."""
        cells = self._one_a_row(self.cells(name), name)
        if cells.dtype != object:
            values, codes = np.unique(cells, return_inverse=True)
        else:
            codes, values = _factorize(cells if self.separator else map(cell_text, cells))
        merged, texts = _factorize(map(cell_text, values))
        return merged[codes], texts

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Like `texts`, but in natural order, and with no empty cell."""
        codes, texts = self.texts(name)
        for code, text in enumerate(texts):
            if not text or SPREADSHEET_ERROR.fullmatch(text):
                raise self._unfit(name, int((codes == code).argmax()), "Fill it in")
        ranks = {text: rank for rank, text in enumerate(sorted(texts, key=natural_order))}
        return np.array([ranks[text] for text in texts])[codes], list(ranks)

    def blanks(self, name: str) -> np.ndarray:
        """Where a column of numbers or flags has no value."""
        codes, texts = self.texts(name)
        return np.array([text.casefold() in MISSING for text in texts])[codes]

    def flags(self, name: str) -> np.ndarray:
        """True and false in any case, yes and no, or 1 and 0. An empty cell is false."""
        codes, texts = self.texts(name)
        words = [text.casefold().replace(",", ".") for text in texts]
        values = np.array([0 if word in MISSING else _FLAGS.get(word, parse_number(word)) for word in words])
        if (wrong := ~np.isin(values, (0, 1))[codes]).any():
            raise self._unfit(name, int(wrong.argmax()), "Write true or false")
        return values.astype(bool)[codes]

    def numbers(self, name: str, *, allow_blank: bool = False) -> np.ndarray:
        """Finite float64 values. With `allow_blank`, empty cells and the likes of "n/a" become NaN."""
        return self._one_a_row(self.vectors(name, allow_blank=allow_blank), name).astype(np.float64)

    def integers(self, name: str, missing: Any = False) -> np.ndarray:
        """Whole numbers, and -1 in the rows that `missing` marks."""
        values = np.where(missing, -1, self.numbers(name, allow_blank=True))
        if (wrong := ~((values == values.round()) & (np.abs(values) <= 2**53))).any():
            raise self._unfit(name, int(wrong.argmax()), "Put a whole number there")
        return values.astype(np.int64)

    def vectors(self, name: str, *, allow_blank: bool = False) -> np.ndarray:
        """(rows, k) floats, from one number or one vector a cell. A float column keeps its precision."""
        values = cells = self.cells(name)
        if cells.dtype.kind not in "biuf":
            cells = cells.astype(str if cells.dtype.kind in "SM" else object)
            first = next((cell for cell in cells if cell_text(cell).casefold() not in MISSING), "")
            if np.ndim(first) or (isinstance(first, str) and _LIST_START.match(first.strip())):
                values = self._lists(name, cells)
            elif cell_text(first).casefold() in ("true", "false"):
                values = np.where(self.blanks(name), np.nan, self.flags(name))
            else:
                values = self._parsed(name, cells)
        values = values.reshape(len(self), -1).astype(values.dtype if values.dtype.kind == "f" else float)
        for index in map(int, np.flatnonzero(~np.isfinite(values).all(axis=1))):
            if not (allow_blank and all(cell_text(c).casefold() in MISSING for c in np.ravel(cells[index]))):
                raise self._unfit(name, index, "Put a finite number there")
        return values

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(plain_name(name), []).append(position)
        return positions

    def _unfit(self, name: str, index: int, advice: str) -> InputError:
        shown = repr(cell[:40]) if (cell := self.cell(name, index)) else "empty"
        return self.error(index, f"{name} is {shown}. {advice}, or remove the row if it is not data.")

    def _one_a_row(self, values: np.ndarray, name: str) -> np.ndarray:
        if values.size != len(self):
            raise InputError(f"{self.source}: {name} must be one value a row, not {values[0].size}.")
        return values.ravel()

    def _parsed(self, name: str, cells: np.ndarray) -> np.ndarray:
        mark = self.decimal or self._decimal_mark(name, cells)
        if mark == "." and self.separator and "_" not in "".join(cells):
            try:
                return cells.astype(np.float64)  # Plain numbers are the usual case, and ten times as fast.
            except ValueError:
                pass
        values = np.array([parse_number(cell, mark) for cell in cells])
        for index in map(int, np.flatnonzero(np.isnan(values))):
            if is_number(cells[index]):
                raise self._unfit(name, index, f"Use one decimal mark ({mark}) in the whole column")
        return values

    def _decimal_mark(self, name: str, cells: np.ndarray) -> str:
        """The column's own cells tell, unless all are like 1,250. Then other columns may confirm that its
        mark is a decimal one. They never make it a thousands mark."""
        mark, doubtful = _decimal_shown(cells)
        beside_points = mark == self.separator == "," and "." in self._marks_shown
        if beside_points or all(_PAIR.fullmatch(str(cell)) for cell in cells):
            at = next(at for at, cell in enumerate(cells) if "," in cell or " " in cell)
            raise self._unfit(name, at, "Write a number as -1.5 and a vector as [1, 5]")
        if doubtful is None:
            return mark or "."
        mark = "." if "." in cells[doubtful] else ","
        if self.separator == "," and (mark == "." or "," not in self._marks_shown):
            return "."
        if self._marks_shown == {mark} or (mark == "." and not self._marks_shown and self.separator != ";"):
            return mark
        problem = f"in {name}, {cells[doubtful]!r} could have a decimal mark or a thousands mark"
        raise self.error(doubtful, f"{problem}. {self.decimal_advice}")

    @cached_property
    def _marks_shown(self) -> set[str | None]:
        columns = range(len(self.names) if self.separator else 0)
        return {_decimal_shown(self.load(at)[:1000])[0] for at in columns} - {None}

    def _lists(self, name: str, cells: np.ndarray) -> np.ndarray:
        """Cells that hold whole vectors, also as the text that pandas writes for them."""
        vectors = {}
        for index, cell in enumerate(cells):
            if np.ndim(cell):
                vectors[index] = np.ravel(cell)
            elif (text := cell_text(cell)).casefold() not in MISSING:
                vectors[index] = np.array([parse_number(part) for part in _WRAPPING.sub(" ", text).split()])
        first = next(iter(vectors.values()))
        if odd := [index for index, vector in vectors.items() if vector.shape != first.shape]:
            raise self._unfit(name, odd[0], f"List {first.size} numbers there, as in the rows before it")
        filled = np.array([*vectors.values()])
        if filled.dtype.kind not in "biuf":
            filled = np.vectorize(parse_number, otypes=[float])(filled)
        values = np.full((len(self), first.size), np.nan, np.result_type(filled.dtype, np.float32))
        values[list(vectors)] = filled
        return values


def _factorize(cells: Any) -> tuple[np.ndarray, Any]:
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(cell, len(seen)) for cell in cells]), list(seen)


def parse_number(cell: Any, decimal: str = ".") -> float:
    """A number as spreadsheets, accountants or other languages write it, or NaN. A typed one is believed."""
    if isinstance(cell, str):
        cell = cell.strip().translate(_SIGNS)
        if cell[:1] == "(" and cell[-1:] == ")":
            cell = f"-{cell[1:-1]}"
        elif cell[-1:] == "-":
            cell = f"-{cell[:-1]}"
        thousands = "," if decimal == "." else "."
        if _GROUPED[decimal].fullmatch(cell):
            cell = re.sub(f"[{thousands}{_GAPS}]", "", cell)
        cell = "" if thousands in cell or "_" in cell else cell.replace(decimal, ".")
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan


def is_number(cell: Any) -> bool:
    return any(math.isfinite(parse_number(cell, mark)) for mark in ".,")


def _decimal_shown(cells: Iterable[Any]) -> tuple[str | None, int | None]:
    """The decimal mark that some cell needs. Failing that, the place of a cell such as 1,250, if any."""
    doubtful = None
    for index, cell in enumerate(cells):
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if math.isfinite(parse_number(cell, mark))]
            if len(marks) == 1:
                return marks[0], None
            if marks and doubtful is None:
                doubtful = index
    return None, doubtful
