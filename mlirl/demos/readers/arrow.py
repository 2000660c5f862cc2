"""Parquet and Arrow files as a mapping of columns. A row may be a step, or a whole episode as in imitation.

imitation's `infos` column is jsonpickle, which can run code. Like all text, it is never decoded.
"""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.archives import Lazy, UnpackedSize, check_nesting, reading, stand_in
from mlirl._io.unpacking import kind_of
from mlirl.demos.fields import structured


class Columns(Lazy):
    """The columns of shards that are end to end. Those of Parquet files are read when they are asked for."""

    def __init__(self, files: list[Path], source: str) -> None:
        from pyarrow import parquet

        self._source, self._size, self._files = source, UnpackedSize(source), files
        self._batches: list[Any] = []
        self._sizes: Counter[str] = Counter()
        self._open = lru_cache(32)(parquet.ParquetFile)
        if kind_of(files[0]) == "parquet":
            self.schema, self.rows = self._open(files[0]).schema_arrow, sum(map(self._measure, files))
            self._size.add(8 * self.rows * min(2, len(self.schema)))
        else:
            self._batches = [batch for file in files for batch in self._read_batches(file)]
            self.rows = sum(map(len, self._batches))
        if not self.rows:
            raise InputError(f"{source} holds no steps. Record at least one episode.")
        self.schema = self._batches[0].schema if self._batches else self.schema
        super().__init__(self.schema.names, reading(source)(self._column), self._stand_in)

    def _stand_in(self, name: str) -> np.ndarray:
        return stand_in((self.rows, *[1] * self.depth(name)), float)

    def _measure(self, file: Path) -> int:
        """Add up the sizes of a Parquet file's columns, and return its count of rows."""
        table = self._open(file)
        if lacking := set(self._open(self._files[0]).schema_arrow.names) - set(table.schema_arrow.names):
            raise InputError(f"{file} has no column {min(lacking)!r}, but {self._files[0].name} has.")
        for group in map(table.metadata.row_group, range(table.num_row_groups)):
            for index, path in enumerate(table.reader.column_paths):
                leaf = group.column(index)
                # A run of equal values takes no room in the file, so the count of values tells the size.
                self._sizes[path[0]] += max(8 * leaf.num_values, leaf.total_uncompressed_size)
        return int(table.metadata.num_rows)

    def depth(self, name: str) -> int:
        """How many lists deep a column's cells are."""
        kind, depth = self.schema.field(name).type, 0
        while True:
            kind = getattr(kind, "storage_type", kind)
            if not kind.num_fields:
                return depth
            kind, depth = kind.field(0).type, depth + hasattr(kind, "value_type")

    def _read_batches(self, file: Path) -> Iterator[Any]:
        import pyarrow

        mapped = pyarrow.memory_map(str(file))
        if kind_of(file) == "feather":
            reader = pyarrow.ipc.open_file(mapped)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = pyarrow.ipc.open_stream(mapped)
        for batch in batches:
            batch.validate(full=True)  # First of all: even `nbytes` follows damaged offsets and crashes.
            self._size.add(batch.nbytes)
            yield batch

    def _chunks(self, name: str) -> Iterator[Any]:
        yield from (batch.column(name) for batch in self._batches)
        self._size.add(self._sizes[name])
        rows = 64 if self.depth(name) > 1 else 2**16
        for file in self._files if not self._batches else ():
            for batch in self._open(file).iter_batches(rows, columns=[name], use_threads=False):
                batch.validate(full=True)
                yield batch.column(name)

    def _column(self, name: str) -> Any:
        """One array where all cells have one shape, else a list of them."""
        parts = [_cells(chunk, f"{self._source}: {name}") for chunk in self._chunks(name) if len(chunk)]
        shapes = {part.shape[1:] if isinstance(part, np.ndarray) else None for part in parts}
        if len(shapes) == 1 and None not in shapes:
            return np.concatenate(parts)
        return [cell for part in parts for cell in part]


def _cells(column: Any, what: str) -> Any:
    column = getattr(column, "storage", column)  # Hugging Face's ArrayXD types wrap plain lists.
    if hasattr(column, "dictionary_decode"):
        column = column.dictionary_decode()
    if not hasattr(column, "value_lengths"):
        return _dense(column, what, 1)
    widths = column.value_lengths().fill_null(0).to_numpy()
    values = _dense(column.flatten(), what, 2)
    if widths.min() == widths.max() > 0:
        return values.reshape(len(widths), -1, *values.shape[1:])
    return [cell if len(cell) else None for cell in np.split(values, np.cumsum(widths))[:-1]]


def _dense(values: Any, what: str, depth: int) -> np.ndarray:
    check_nesting(depth, what)
    values = getattr(values, "storage", values)
    if not values.type.num_fields:
        return values.to_numpy(zero_copy_only=False)
    if values.null_count:
        raise InputError(f"{what} has missing values. Remove those episodes.")
    if not hasattr(values, "value_lengths"):
        parts = {part.name: _dense(values.field(part.name), what, depth + 1) for part in values.type}
        return structured(parts, what)
    widths = values.value_lengths().to_numpy()
    if len(widths) and widths.min() != widths.max():
        raise InputError(f"{what} does not have the same shape at every step.")
    inner = _dense(values.flatten(), what, depth + 1)
    return inner.reshape(len(widths), widths.max(initial=0), *inner.shape[1:])
