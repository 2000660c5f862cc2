"""What a file holds, going by its first bytes, and packed files unpacked within the limit on size."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlirl._io.archives import check_unpacked_size, declared_size

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK[\x03\x05]",
    "npy": rb"\x93NUMPY",
    "matlab": rb"MATLAB [57]\.\d MAT-file",
    "hdf5": rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n",
    "parquet": rb"PAR1",
    "feather": rb"ARROW1",
    "arrow stream": rb"\xff\xff\xff\xff",
    "legacy torch": rb"\x80.{,20}" + re.escape(0x1950A86A20F9469CFC6C.to_bytes(10, "little")),
    "pickle": rb"\x80[\x02-\x05]|\(+[ld]p?\d*\n|[\]}]q[\x00\x01]|\(*c[\w.]+\n[\w.]+\n(?:p\d|\(|q)",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "excel": rb"\xd0\xcf\x11\xe0",
}
# The members by which a zip file is known.
_MEMBERS = {
    "torch": r".*/data\.pkl",
    "sb3": r"policy\.pth",
    "excel": r"\[Content_Types\]\.xml|mimetype",
}
OPENERS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_BLOCK = 2**24


def kind_of(path: Path) -> str:
    """A key of `_SIGNATURES` or `_MEMBERS`, "npz" or "text". A "zip" holds files of its own."""
    with path.open("rb") as stream:
        head = stream.read(4096)
    kind = next((kind for kind, start in _SIGNATURES.items() if re.match(start, head, re.DOTALL)), "text")
    if kind != "zip":
        return kind
    names = members_of(path)
    kind = "npz" if all(name.endswith(".npy") for name in names) or path.suffix == ".npz" else kind
    return next((own for own, mark in _MEMBERS.items() if any(re.fullmatch(mark, n) for n in names)), kind)


def members_of(path: Path) -> list[str]:
    """The files in a zip file."""
    with zipfile.ZipFile(path) as archive:
        return [name for name in archive.namelist() if not re.match(r"__MACOSX|.*/$", name)]


@contextmanager
def decompressed(path: Path) -> Iterator[Path]:
    """The file itself, or its content under the same name if it is compressed."""
    if (opener := OPENERS.get(kind_of(path))) is None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, path.name)
        with path.open("rb") as raw, opener(raw) as packed, file.open("wb") as stream:
            while block := packed.read(_BLOCK):
                stream.write(block)
                # These formats do not state their size, but the part that has been read foretells it.
                foretold = stream.tell() * path.stat().st_size / raw.tell()
                check_unpacked_size(foretold if stream.tell() >= 4 * _BLOCK else stream.tell(), path)
        yield file


@contextmanager
def extracted(path: Path) -> Iterator[Path]:
    """A folder with the members of a zip file, or the one folder that they all lie in."""
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as scratch:
        check_unpacked_size(declared_size(path), path)
        archive.extractall(scratch, members_of(path))
        top = list(Path(scratch).iterdir())
        yield top[0] if len(top) == 1 and top[0].is_dir() else Path(scratch)
