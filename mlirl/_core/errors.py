"""The errors that users are meant to read."""

import logging
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

log = logging.getLogger(__name__)

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class InputError(ValueError):
    """A file, shape or setting cannot be used. The message names the cause and the way out."""


class TrainingError(RuntimeError):
    """Learning cannot go on. What was saved before is kept."""


@contextmanager
def contained(what: str, warnings: list[str]) -> Iterator[None]:
    """Around a diagnostic, a plot or a video, whose failure must not cost a run. It adds one warning."""
    try:
        yield
    except Exception as error:  # Plotting libraries and users' simulators can fail in any way.
        if not any(warning.startswith(what) for warning in warnings):
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            warnings.append(f"{what} failed and is left out. {cause}")
            log.warning("%s", warnings[-1])


def cause(error: BaseException) -> str:
    """One line in place of a traceback. It names the place if that lies in the user's own code."""
    text = str(error).strip().split(" was raised from")[0].partition("\n")[0].rstrip(".?")
    if not isinstance(error, ImportError) and type(error).__module__ != "gymnasium.error":
        text = f"{type(error).__name__}: {text}".rstrip(": ")
    frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
    for frame in reversed(frames):
        if not frame.filename.startswith((_PACKAGE, "<")) and not any(
            mark in frame.filename for mark in ("-packages", "importlib", "pkgutil")
        ):
            return f"{text} ({frame.filename}, line {frame.lineno})"
    return text


@contextmanager
def users_code(problem: str, advice: str) -> Iterator[None]:
    """Around a user's own environment, module or function, which can fail in any way."""
    try:
        yield
    except Exception as error:
        raise InputError(f"{problem}: {cause(error)}. {advice}") from error
