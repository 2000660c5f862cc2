"""What reaches the terminal, and the command's clock."""

import logging
import os
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, TextIO

_unclaimed_start = [time.monotonic()]


class Launch:
    folder: Path | None = None  # where the command was typed, if Hydra has left it


def job_start() -> float:
    """When this job began: with the process for the first, and now for the later jobs of a sweep."""
    return _unclaimed_start.pop() if _unclaimed_start else time.monotonic()


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(
            ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage(), sys.stderr
        )


def configure_output() -> None:
    logger = logging.getLogger("mlirl")
    logger.handlers, logger.propagate, logger.disabled = [_Lines()], False, False
    logger.setLevel(logging.INFO)
    # Matplotlib reports on building its cache of fonts, and on each letter of a name that its font lacks.
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", message="Glyph .* missing from")
    # Recordings from an older version of a task need that version. Gymnasium's import sets a filter of its
    # own, which must not come after ours.
    import gymnasium  # noqa: F401

    warnings.filterwarnings("ignore", message=".*is out of date. You should consider upgrading")


class _IgnoringBrokenPipe:
    """Output whose reader may go away, as `head` does. The work goes on, and the rest is dropped."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
        return len(text)


@contextmanager
def ignoring_broken_pipes() -> Iterator[None]:
    # A stream that was closed before the start is None.
    streams: list[Any] = [stream and _IgnoringBrokenPipe(stream) for stream in (sys.stdout, sys.stderr)]
    with redirect_stdout(streams[0]), redirect_stderr(streams[1]):
        yield


def spell(subcommand: str) -> str:
    """The command as this user would type it."""
    is_script = Path(sys.argv[0]).name in ("train.py", "evaluate.py")
    return f"python {subcommand}.py" if is_script else f"mlirl {subcommand}"


def shown(path: Path) -> Path:
    home = Launch.folder or Path.cwd()
    return path.relative_to(home) if path.is_relative_to(home) else path


def override(key: str, path: Path) -> str:
    """`key=path`, quoted for Hydra and then for the shell where either needs it."""
    text = str(shown(path))
    if not all(letter.isascii() and (letter.isalnum() or letter in "/._-+") for letter in text):
        text = '"' + text.replace('"', '\\"') + '"'
    return shlex.quote(f"{key}={text}")
