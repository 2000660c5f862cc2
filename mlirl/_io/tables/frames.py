"""Tables from any source: a DataFrame, or a CSV (packed or not), Stata, Parquet, Feather or Excel file.

Importing this module imports pandas, so the package's `__init__` leaves it out.
"""

import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl._io.archives import check_unpacked_size, reading
from mlirl._io.files import PathLike
from mlirl._io.tables.numbers import parse_number
from mlirl._io.tables.parsing import read_table
from mlirl._io.tables.table import Table, is_blank, join_cells, plain_name
from mlirl._io.unpacking import decompressed, extracted

Source: TypeAlias = PathLike | pd.DataFrame | Mapping[str, Any]
Required = Sequence[str] | Callable[[list[str]], bool]

ADVICE = "Rename the columns."
_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"<stata_dta>": "stata",
    b"\xd0\xcf\x11\xe0": "excel",
}
_OLD_STATA = re.compile(rb"[\x66-\x73][\x01\x02]\x01\x00")


def read_frame(source: Source, required: Required = (), *, advice: str = ADVICE) -> pd.DataFrame:
    """A DataFrame that has the `required` columns under exactly those names, whatever their letter case.

    A file's columns are numbers where all their cells are, and text otherwise, with NaN for an empty cell.
    Its index is the row in the file, which `row_error` quotes.
    """
    opened = _open(source, required, advice, value_labels=True)
    if isinstance(opened, Table):
        strict = set() if callable(required) else set(map(plain_name, required))
        columns = {name: _typed(opened, name, plain_name(name) in strict) for name in opened.names if name}
        frame = pd.DataFrame(columns, index=opened.rows)
        frame.attrs["source"] = opened.source
        opened = frame
    return opened if callable(required) else with_columns(opened, required, advice)


def open_table(
    source: Source, required: Required, optional: Sequence[str] = (), advice: str = ADVICE
) -> Table:
    """The same sources as a `Table`, with at least the `required` columns and the `optional` ones present."""
    opened = _open(source, required, advice, value_labels=False)
    if isinstance(opened, Table):
        return opened
    names = list(map(str, opened.columns))
    if not callable(required):
        wanted = set(map(plain_name, optional))
        names = list(dict.fromkeys([*required, *(name for name in names if plain_name(name) in wanted)]))
    frame = with_columns(opened, names, advice)
    columns = [[join_cells(_cells(frame[name]))] for name in names]
    return Table(source_name(frame), names, frame.index.to_numpy(), columns, ",", ".", "")


def is_table(path: PathLike) -> bool:
    """Whether a file is for `read_frame`. Folders, other archives, pickles, arrays and HDF5 are not."""
    if not Path(path).is_file():
        return False
    with reading(path):
        head = _head(path)
        return _kind(path) != "text" or not head.startswith((b"PK", b"\x80", b"\x93", b"\x89"))


def with_columns(frame: pd.DataFrame, names: Sequence[str], advice: str = ADVICE) -> pd.DataFrame:
    """`frame` with a column under each of `names`, matched without regard to case and punctuation."""
    for name in names:
        found = [at for at, column in enumerate(frame.columns) if column == name] or [
            at for at, column in enumerate(frame.columns) if plain_name(column) == plain_name(name)
        ]
        if not found:
            shown = ", ".join(map(str, frame.columns[:30]))
            raise InputError(
                f"{source_name(frame)} has no column {name!r}. Its columns are {shown}. {advice}"
            )
        if len(found) > 1:
            raise InputError(f"{source_name(frame)} has {len(found)} columns called {name!r}. Rename one.")
        if name not in frame.columns:
            frame = frame.copy(deep=False)
            frame[name] = frame.iloc[:, found[0]]
    return frame


def has_column(frame: pd.DataFrame, name: str) -> bool:
    return plain_name(name) in map(plain_name, frame.columns)


def source_name(frame: pd.DataFrame) -> str:
    return str(frame.attrs.get("source", "The table"))


def row_error(frame: pd.DataFrame, position: int, problem: str) -> InputError:
    """An error that names the file and its row, or the DataFrame's index."""
    return InputError(f"{source_name(frame)}, row {frame.index[position]}: {problem}")


def check_not_mistyped(frame: pd.DataFrame, name: str) -> None:
    """One bad cell turns a column of numbers into text, which would then pass for categories."""
    column = frame[name]
    if column.dtype.kind in "biufMm" or isinstance(column.dtype, pd.CategoricalDtype):
        return
    codes, texts = pd.factorize(column)
    numeric = np.array([_is_number(str(text)) for text in texts] + [True])[codes]
    if not numeric.all() and numeric[codes >= 0].mean() > 0.9:
        at = int(numeric.argmin())
        raise row_error(
            frame,
            at,
            f"{name} is {str(column.iloc[at])[:40]!r} in a column of numbers. Put a number there, "
            "or make the column categorical.",
        )


def _open(source: Source, required: Required, advice: str, *, value_labels: bool) -> pd.DataFrame | Table:
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        return _given(source)
    path: Any = source
    with reading(path), _unpacked(Path(path)) as file:
        kind = _kind(file)
        if kind == "text":
            return read_table(file, required or _names_columns, advice=advice)
        try:
            if kind == "excel":
                return _sheet(file, required or _names_columns, advice)
            if kind == "stata":
                frame = pd.read_stata(file, convert_categoricals=value_labels)
            else:
                frame = pd.read_parquet(file) if kind == "parquet" else pd.read_feather(file)
        except ImportError as error:
            raise InputError(
                f"Reading {path} needs a package that is missing. Run: pip install 'mlirl[formats]' "
                f"({str(error).splitlines()[0]})"
            ) from None
    frame = _given(frame).set_axis(np.arange(1, len(frame) + 1))
    frame.attrs = {"source": Path(path).name}
    return frame


def _given(data: Any) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame):
        if not (isinstance(data, Mapping) or hasattr(data, "to_pandas")):
            raise InputError(f"Give a DataFrame or the path of a table, not a {type(data).__name__}.")
        try:
            data = pd.DataFrame(dict(data)) if isinstance(data, Mapping) else data.to_pandas()
        except ValueError as error:
            raise InputError(f"These columns do not make a table: {error}.") from None
    if data.empty:
        raise InputError("The table has no rows.")
    if data.columns.nlevels > 1:  # as DataFrame.pivot leaves them
        data = data.set_axis(["_".join(map(str, parts)).strip("_") for parts in data.columns], axis=1)
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    return data.reset_index(levels) if levels else data


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    if _kind(path) == "zip":
        with extracted(path) as folder:
            yield next(file for file in folder.rglob("*") if file.is_file())
    else:
        with decompressed(path) as file:
            yield file


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not (name.endswith("/") or name.startswith("__MACOSX"))]


def _head(path: PathLike) -> bytes:
    with Path(path).open("rb") as stream:
        return stream.read(16)


def _kind(path: PathLike) -> str:
    """By content, since names lie."""
    head = _head(path)
    if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_unpacked_size(sum(member.file_size for member in archive.infolist()), path)
            names = _members(archive)
        if "xl/workbook.xml" in names or "content.xml" in names:
            return "excel"
        if len(names) == 1 and not names[0].endswith(".npy"):
            return "zip"
    if _OLD_STATA.match(head):
        return "stata"
    return next((kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), "text")


def _sheet(path: Path, required: Required, advice: str) -> Table:
    """The one sheet that has the columns. As CSV, it gets the same care over titles, totals and notes."""
    tables, refusals = {}, []
    with path.open("rb") as stream, tempfile.TemporaryDirectory() as folder:
        for name, cells in pd.read_excel(stream, None, header=None, dtype=object, na_filter=False).items():
            cells.to_csv(Path(folder, path.name), header=False, index=False)
            try:
                tables[name] = read_table(Path(folder, path.name), required, advice=advice)
            except InputError as error:
                refusals.append((cells.size, error))
    if len(tables) > 1:
        raise InputError(
            f"The sheets {', '.join(map(repr, tables))} of {path.name} could each be the table. "
            "Save the one that you mean as a file of its own."
        )
    if not tables:
        raise max(refusals, key=lambda refusal: refusal[0])[1]
    return next(iter(tables.values()))


def _names_columns(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return len(filled) > 1 and not any(map(_is_number, filled))


def _is_number(text: str) -> bool:
    return any(np.isfinite(parse_number(text, mark)) for mark in ".,")


def _typed(table: Table, name: str, strict: bool) -> np.ndarray:
    codes, texts = table.texts(name)
    filled = [text for text in texts if not is_blank(text)]
    try:
        numbers = table.numbers(name, allow_blank=True)
    except InputError:
        if strict and all(map(_is_number, filled)):
            raise  # They are numbers, but the decimal mark is in doubt.
        if {text.casefold() for text in filled} <= {"true", "false"} and len(filled) == len(texts):
            return table.flags(name)
    else:
        whole = bool((numbers == numbers.round()).all())
        # Codes such as 007 and 7, or of twenty digits, would run together as numbers.
        if not (whole and all(map(str.isdigit, texts)) and len(np.unique(numbers)) < len(texts)):
            return numbers.astype(np.int64) if whole and np.abs(numbers).max() < 2**53 else numbers
    # "none" is a word that an action or a category may well have.
    words = [None if is_blank(text) and text.casefold() != "none" else text for text in texts]
    return np.array(words, dtype=object)[codes]


def _cells(column: pd.Series) -> list[str]:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    codes, values = pd.factorize(column)
    texts = [str(int(value)) if isinstance(value, bool | np.bool_) else str(value) for value in values]
    return np.array([*texts, ""], dtype=object)[codes].tolist()
