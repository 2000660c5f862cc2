"""Build a kernel for this processor, or find it in the cache, and load it."""

import ctypes
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from mlirl.sac.kernels.cache import digest, find, private_folder, store
from mlirl.settings import Compute

log = logging.getLogger(__name__)

HERE = Path(__file__).parent
ALIGNMENT = 64
FLAGS = ("-std=c++17", "-O2", "-fPIC", "-fopenmp-simd", "-fno-math-errno", "-ffp-contract=fast")

_failed: set[tuple[str, ...]] = set()  # A run has several kernels, and one line tells of them all.


def compiler() -> tuple[str, ...] | None:
    """The command in CXX, which may have arguments, or else the first usual compiler that is installed."""
    if named := os.environ.get("CXX", "").strip():
        commands = [[named]]  # A path may hold spaces.
        with suppress(ValueError):
            commands.append(shlex.split(named))
    else:
        commands = [[name] for name in (("cl",) if sys.platform == "win32" else ("g++", "clang++", "c++"))]
    return next(((path, *rest) for name, *rest in commands if (path := shutil.which(name))), None)


def kernels_allowed(compute: Compute) -> bool:
    suits = compute.device == "cpu" and compute.compile and sys.platform != "win32" and compiler() is not None
    return suits and (compute.precision != "bfloat16" or kernels_in_bf16(compute))


def kernels_in_bf16(compute: Compute) -> bool:
    """Intel's processors have the instructions too, but are slower with them. SSE4a marks AMD's."""
    needed = {"__AVX512BF16__", "__AVX512VBMI2__"} | ({"__SSE4A__"} if compute.precision == "auto" else set())
    with suppress(subprocess.CalledProcessError, OSError):  # `build` tells of a compiler that fails.
        if compute.precision != "float32" and (command := compiler()):
            return needed <= set(_macros((*command, *processor_flags())).split())
    return False


def processor_flags() -> tuple[str, ...]:
    return ("-march=native", "-mprefer-vector-width=512") if platform.machine() == "x86_64" else ()


def _run(*command: str) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True, errors="replace").stdout


def _macros(command: tuple[str, ...]) -> str:
    """The predefined macros name the compiler's version and what -march=native means on this processor."""
    return _run(*command, "-dM", "-E", "-x", "c++", os.devnull)


def _key(command: tuple[str, ...], source: Path) -> str:
    macros = sorted(_macros(command).splitlines())
    texts = [file.read_bytes() for file in (source, *sorted(HERE.glob("*.h")))]
    return f"{source.stem}-{digest(repr((command, macros, texts, platform.libc_ver())).encode())}"


def _load(command: tuple[str, ...], source: Path) -> ctypes.CDLL:
    folder, key = private_folder(), _key(command, source)
    with suppress(OSError):
        if folder and (cached := find(folder, key)):
            return ctypes.CDLL(str(cached))
    with tempfile.TemporaryDirectory() as scratch:
        library = Path(scratch) / "kernel.so"
        _run(*command, "-shared", str(source), "-o", str(library))
        with suppress(OSError):  # A cache that is full or may not hold programs only costs time.
            if folder:
                return ctypes.CDLL(str(store(folder, key, library.read_bytes())))
        return ctypes.CDLL(str(library))


@cache
def build(source: str, flags: tuple[str, ...], **sizes: float | str) -> ctypes.CDLL | None:
    """The loaded kernel, or None after one line that says why not."""
    definitions = [f"-D{name}={value}" for name, value in sizes.items()]
    command = (*(compiler() or ("c++",)), *FLAGS, *flags)
    try:
        return _load((*command, *definitions), HERE / source)
    except subprocess.CalledProcessError as error:
        lines = error.stderr.strip().splitlines() or [f"{error.cmd[0]} ended with status {error.returncode}"]
        cause = next((line for line in lines if "error" in line), lines[0])
    except OSError as error:
        cause = str(error)
    if command not in _failed:
        log.warning(
            "Building %s failed (%s), so torch does the work, more slowly. CXX names the compiler.",
            source,
            cause,
        )
    _failed.add(command)
    return None


def workspace(kernel: ctypes.CDLL) -> np.ndarray:
    kernel.workspace_bytes.restype = ctypes.c_long
    room = np.zeros(kernel.workspace_bytes() + ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % ALIGNMENT :]


def addresses(arrays: Iterable[np.ndarray]) -> ctypes.Array[ctypes.c_void_p]:
    """A C struct of pointers to float32 arrays, which the caller must keep alive."""
    arrays = list(arrays)
    assert all(array.dtype == np.float32 and array.flags.c_contiguous for array in arrays)
    return (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
