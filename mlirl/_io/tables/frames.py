"""Tables from any source, and DataFrames of the columns that a caller names.

A source is a DataFrame, or a CSV (packed or not), Stata, Parquet, Feather or Excel file.
"""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl._io.archives import check_unpacked_size, declared_size, reading
from mlirl._io.files import PathLike
from mlirl._io.tables import text
from mlirl._io.tables.table import MISSING, SPREADSHEET_ERROR, Table, cell_text, is_number, plain_name
from mlirl._io.tables.text import ADVICE, Required
from mlirl._io.unpacking import OPENERS, decompressed, extracted, kind_of, members_of

Source: TypeAlias = PathLike | pd.DataFrame | Mapping[str, Any]

_KINDS = ("text", "excel", "stata", "parquet", "feather")
_QUANTITY = re.compile(r"\W*\d[\d.,\s]*([%$€£¥]|[a-zA-Z/]{1,5})?")


def open_table(source: Source, required: Required, advice: str = ADVICE) -> Table:
    """The cells of a table that has the `required` columns, or whose names `required` accepts."""
    table = (
        _of_file(Path(source), required, advice)
        if isinstance(source, str | os.PathLike)
        else _of_frame(source)
    )
    if not text.is_header(table.names, required):
        raise text.no_header(table.source, [table.names], required, advice)
    return table


def to_frame(
    table: Table,
    names: Iterable[str],
    *,
    labels: Collection[str] = (),
    words: Mapping[str, Collection[str]] | None = None,
) -> pd.DataFrame:
    """Those of the columns `names` that the table has. The index is the row that `row_error` quotes.

    `labels` stay as they were typed. Any other is numbers if all its cells are, and otherwise words. `words`
    has the columns that are known to hold categories, each with those that the user has named. They may mix
    words and numbers, and a Stata column takes its value labels only if one of them was named.
    """
    columns = {
        name: _as_typed(table, name) if name in labels else _values(table, name, (words or {}).get(name))
        for name in names
        if name in table
    }
    frame = pd.DataFrame(columns, index=table.rows)
    frame.attrs["source"] = table.source
    return frame


def is_table(path: PathLike) -> bool:
    """Whether a file is for `open_table`. Folders, other archives, pickles, arrays and HDF5 are not."""
    with reading(path):
        kind = Path(path).is_file() and kind_of(Path(path))
        return len(members_of(Path(path))) == 1 if kind == "zip" else kind in (*_KINDS, *OPENERS)


def with_columns(frame: pd.DataFrame, names: Sequence[str], advice: str = ADVICE) -> pd.DataFrame:
    """`frame` with a column under each of `names`, matched without regard to case and punctuation."""
    if missing := [name for name in names if name not in frame.columns]:
        table = open_table(frame, missing, advice)
        frame = frame.assign(**{name: table.load(table.position(name)).array for name in missing})
    return frame


def has_column(frame: pd.DataFrame, name: str) -> bool:
    return plain_name(name) in map(plain_name, frame.columns)


def source_name(frame: pd.DataFrame) -> str:
    return str(frame.attrs.get("source", "The table"))


def row_error(frame: pd.DataFrame, position: int, problem: str) -> InputError:
    """An error that names the file and its row, or the DataFrame's index."""
    return InputError(f"{source_name(frame)}, row {frame.index[position]}: {problem}")


def check_not_mistyped(frame: pd.DataFrame, name: str) -> None:
    """Before a column of words counts as categories: numbers with a bad cell or a unit must not."""
    column = frame[name]
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return
    codes, cells = pd.factorize(column.map(cell_text))
    if any(is_number(cell) or _QUANTITY.fullmatch(cell) for cell in cells):
        at = int(np.array([is_number(cell) or not cell for cell in cells])[codes].argmin())
        advice = f"Put plain numbers in the column, or write C({name}) if it holds categories."
        raise row_error(frame, at, f"{name} is {cells[codes[at]][:40]!r}. {advice}")


def _as_typed(table: Table, name: str) -> Any:
    column = table.load(table.position(name))
    if isinstance(column, pd.Series) and (column.dtype.kind != "O" or column.dtype == "category"):
        return column.array
    codes, texts = table.texts(name)
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", each) for each in texts):
        return np.array(list(map(int, texts)))[codes]
    return np.array([each or None for each in texts], object)[codes]


def _values(table: Table, name: str, words: Collection[str] | None) -> Any:
    column, meanings = _as_typed(table, name), table.value_labels.get(plain_name(name), {})
    if {*map(plain_name, meanings.values())} & {*map(plain_name, words or ())}:
        return np.array([meanings.get(cell, cell_text(cell) or None) for cell in column], object)
    if not isinstance(column, np.ndarray) or column.dtype != object:
        return column
    codes, texts = table.texts(name)
    numeric = np.array([is_number(each) and (bool(table.separator) or "," not in each) for each in texts])
    missing = np.array([each.casefold() in MISSING for each in texts])
    flags = np.array([each.casefold() in ("true", "false") for each in texts])
    # Codes such as 007 and 7, or of twenty digits, would run together as numbers.
    digits = [each for each in texts if each.isdecimal()]
    if len({*map(float, digits)}) < len(digits):
        return column
    if (numeric | flags).any() and (numeric | flags | missing).all():
        numbers = table.numbers(name, allow_blank=True)
        whole = (numbers == numbers.round()).all() and np.abs(numbers).max() < 2**53
        return numbers.astype(np.int64) if whole else numbers
    broken = np.array([bool(SPREADSHEET_ERROR.fullmatch(each)) for each in texts])
    if words is None and numeric.any() and (numeric | missing)[codes].mean() > 0.9:
        broken |= ~(numeric | missing)  # A few words among numbers are slips.
    if broken.any():
        at = int(broken[codes].argmax())
        advice = f"Put a number there, or write C({name}) if the column holds categories."
        raise table.error(at, f"{name} is {texts[codes[at]][:40]!r}. {advice}")
    return column


def _of_frame(data: Any) -> Table:
    if not isinstance(data, pd.DataFrame):
        if not (isinstance(data, Mapping) or hasattr(data, "to_pandas")):
            raise InputError(f"Give a DataFrame or the path of a table, not a {type(data).__name__}.")
        try:
            data = pd.DataFrame(dict(data)) if isinstance(data, Mapping) else data.to_pandas()
        except ValueError as error:
            raise InputError(f"These columns do not make a table: {error}.") from None
    if not len(data):
        raise InputError(f"{source_name(data)} has no rows.")
    # DataFrame.pivot leaves names in several levels.
    names = ["_".join(map(str, n)).strip("_") if isinstance(n, tuple) else str(n) for n in data.columns]
    levels = [name for name in data.index.names if name is not None and name not in names]

    def load(at: int) -> pd.Series:
        column = data.iloc[:, at] if at < len(names) else data.index.to_frame()[levels[at - len(names)]]
        return column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column

    rows = pd.RangeIndex(len(data)) if levels else data.index.to_flat_index()
    return Table(source_name(data), [*names, *map(str, levels)], rows, load)


def _of_file(path: Path, required: Required, advice: str) -> Table:
    with reading(path), extracted(path) if kind_of(path) == "zip" else decompressed(path) as unpacked:
        files = [unpacked] if unpacked.is_file() else [*filter(Path.is_file, unpacked.rglob("*"))]
        if len(files) != 1 or (kind := kind_of(file := files[0])) not in _KINDS:
            raise InputError(
                f"{path.name} is not a table. Give a CSV, Excel, Stata, Parquet or Feather file."
            )
        check_unpacked_size(declared_size(file), path)
        if kind == "text":
            return text.read_table(file, required, advice=advice)
        return _sheet(file, required, advice) if kind == "excel" else _typed(file, kind)


def _typed(file: Path, kind: str) -> Table:
    meanings = {}
    if kind == "stata":
        with pd.read_stata(file, convert_categoricals=False, iterator=True) as reader:
            frame, sets = reader.read(), reader.value_labels()
            # pandas has no public way to tell which set of labels belongs to which column.
            owners = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True)
            meanings = {plain_name(name): sets[owner] for name, owner in owners if owner in sets}
    else:
        frame = pd.read_parquet(file) if kind == "parquet" else pd.read_feather(file)
    frame.attrs = {"source": file.name}
    return replace(_of_frame(frame), rows=np.arange(1, len(frame) + 1), value_labels=meanings)


def _sheet(path: Path, required: Required, advice: str) -> Table:
    """The one sheet that has the columns. Its cells keep their types."""
    with path.open("rb") as stream:
        book = pd.read_excel(stream, None, header=None, dtype=object, na_filter=False)
    # An empty cell comes as "", so NaN is a formula that failed.
    sheets = {name: cells.where(cells.notna(), "#ERROR!").to_numpy().tolist() for name, cells in book.items()}
    tops = {
        (name, at): list(map(cell_text, cells))
        for name, rows in sheets.items()
        for at, cells in enumerate(rows[: text.HEADER_WITHIN_ROWS])
    }
    starts = {name: at for (name, at), cells in reversed(tops.items()) if text.is_header(cells, required)}
    if not starts:
        raise text.no_header(path.name, [*tops.values()], required, advice)
    if len(starts) > 1:
        problem = (
            f"The sheets {', '.join(map(repr, reversed(starts)))} of {path.name} could each be the table"
        )
        raise InputError(f"{problem}. Save the one that you mean as a file of its own.")
    name, at = starts.popitem()
    below = enumerate(sheets[name][at + 1 :], at + 2)
    numbers, rows = zip(*text.data_rows(below, tops[name, at], path.name), strict=True)
    columns = np.array(rows, object).T
    return text.without_total(Table(path.name, tops[name, at], np.array(numbers), columns.__getitem__))
