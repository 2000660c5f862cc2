"""Atomic writes: a reader, or a crash, sees the old file or the new one and nothing between."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from mlirl._core.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary stream whose content replaces `path` once the block ends without an error."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Around a write to a place that the user has named."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as stream:
        stream.write(text.encode())


def save_figure(figure: Any, path: PathLike, **options: Any) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", **options)


def write_json(path: PathLike, content: Any) -> None:
    """Write strict JSON: arrays become lists, and numbers that are not finite become null."""
    lenient = json.dumps(content, default=lambda value: value.tolist())
    write_text(path, json.dumps(json.loads(lenient, parse_constant=lambda _: None), indent=2) + "\n")


def is_json(value: Any) -> bool:
    """Whether JSON gives it back as it is, but for tuples."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_json(part) for key, part in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_json, value))
    return isinstance(value, int | float | str | None)
