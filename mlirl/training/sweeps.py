"""One job of a sweep: which folder is its own, and whether to skip, resume or start it."""

import ctypes
import hashlib
import json
import multiprocessing
import os
import re
import shutil
import signal
import sys
import traceback
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from mlirl._core.declaring import flattened
from mlirl._core.errors import InputError, TrainingError
from mlirl._io.archives import reading
from mlirl._io.files import write_json, write_text
from mlirl.runs.folder import claim, files_at, holds_run, map_paths

FORMAT_VERSION = 1
NAME_LENGTH = 120
# These change nothing that a run leaves behind.
_INCIDENTAL = ("watch.progress", "watch.checkpoint_seconds")
_PR_SET_PDEATHSIG = 1

Work = Callable[[], tuple[str, str]]  # gives an outcome's state and reason


class Job(NamedTuple):
    folder: Path
    overrides: list[str]
    settings: dict[str, Any]  # nested, and resolved
    start: Callable[[], None]
    resume: Callable[[], None]


class Outcome(NamedTuple):
    state: str  # ran, resumed, skipped, refused (bad input) or failed
    reason: str
    overrides: list[str]

    @property
    def failed(self) -> bool:
        return self.state in ("refused", "failed")


def folder_name(overrides: list[str]) -> str:
    """A name to read, then a digest that tells jobs apart. It needs no quoting in a shell or an override."""
    entries = _essential(overrides)
    words = {key: _word(key, value) for key, value in entries.items()}
    seed = words.pop("seed", "")[:20]
    # The order is by key, but the choices of groups come first, since the end may be cut.
    readable = "_".join(words[key] for key in sorted(words, key=lambda key: ("." in key, key != "env", key)))
    digest = hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()[:8]
    return "_".join(filter(None, (readable[:NAME_LENGTH].strip("._-"), seed, digest)))


def _essential(overrides: list[str]) -> dict[str, str]:
    pairs = (entry.lstrip("+").partition("=") for entry in overrides)
    return {key: value for key, _, value in pairs if key not in _INCIDENTAL}


def _word(key: str, value: str) -> str:
    text = ".".join(key.split(".")[-2:]) + "-" + value.strip("'\"/").rpartition("/")[2]
    return re.sub(r"[^A-Za-z0-9._-]+", "-", text).strip("-")


def attempt(job: Job, *, to_terminal: bool) -> Outcome:
    """Bring the job to its end. Only a signal to stop is raised; a failure is returned."""
    folder = job.folder

    def work() -> tuple[str, str]:
        if job.settings.get("resume") is None:
            with claim(folder, new=False):
                _reserve(job)
            if _is_finished(job):
                return "skipped", ""
            (folder / "error.txt").unlink(missing_ok=True)
        log_file = None if to_terminal else folder / "log.txt"
        return in_own_process(lambda: _caught(lambda: _carry_on(job), folder), log_file)

    return Outcome(*_caught(work, folder), job.overrides)


def write_outcome(place: Path, number: int, outcome: Outcome) -> None:
    """Launchers drop what jobs return, so each writes its outcome in a folder that all machines share."""
    write_json(place / f"{number}.json", outcome._asdict())


def read_outcomes(place: Path) -> list[Outcome]:
    files = sorted(place.glob("[0-9]*.json"), key=lambda file: int(file.stem))
    outcomes = [Outcome(**json.loads(file.read_bytes())) for file in files]
    shutil.rmtree(place, ignore_errors=True)
    return outcomes


def tally(outcomes: list[Outcome]) -> str:
    count = Counter("failed" if outcome.failed else outcome.state for outcome in outcomes)
    done = f"{count['ran']} ran, {count['resumed']} resumed, {count['skipped']} skipped as finished"
    return f"{done}, {count['failed']} failed"


def launcher_cause(error: Exception) -> str:
    """The gist of a launcher's error, which may quote a worker's whole log."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    quoted = [line for line in lines[2:] if re.match(r"[\w.]+Error: ", line)]
    return quoted[-1] if quoted else " ".join(lines[:2])


def _is_finished(job: Job) -> bool:
    """With check=true, the result is written before the check begins."""
    if not (file := job.folder / "result.json").is_file():
        return False
    checks = job.settings.get("check") and (job.folder / "run.json").is_file()
    return not checks or "reward_check" in json.loads(file.read_bytes())


def _carry_on(job: Job) -> tuple[str, str]:
    if (job.folder / "run.json").is_file():
        job.resume()
        return "resumed", ""
    # Only deep runs have checkpoints. Any other job that was cut short starts again.
    job.start()
    return "ran", ""


def _caught(work: Work, folder: Path) -> tuple[str, str]:
    try:
        return work()
    except InputError as error:
        return "refused", str(error)
    except TrainingError as error:
        return "failed", str(error)
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        with suppress(OSError):
            write_text(folder / "error.txt", traceback.format_exc())
            reason += f" (traceback in {folder / 'error.txt'})"
        return "failed", reason


def _reserve(asked: Job) -> None:
    """Note in job.json what the folder is for, or check that the run in it is this very job."""
    folder, file = asked.folder, asked.folder / "job.json"
    settings = {key: str(value) for key, value in flattened(asked.settings).items() if key not in _INCIDENTAL}
    job = {"overrides": _essential(asked.overrides), "settings": settings | _digests(asked)}
    if not holds_run(folder):
        write_json(file, {"format_version": FORMAT_VERSION, **job})
        return
    way_out = "It is left as it is. Move it away, or choose another hydra.sweep.dir."
    if not file.is_file():
        raise InputError(f"{folder} holds a run that no sweep started. {way_out}")
    with reading(file):
        before = json.loads(file.read_bytes())
        if before["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} was written by a later mlirl. Upgrade mlirl.")
        then, now = before["settings"], job["settings"]
        # A setting that only one side knows came or went with an upgrade, and is at its default.
        changes = [
            f"{key} was {then[key]}, not {now[key]}" for key in now if then.get(key, now[key]) != now[key]
        ]
        if not changes and before["overrides"] != job["overrides"]:
            changes = ["the overrides differ"]
    if changes:
        raise InputError(f"{folder} holds a run with other settings: {'; '.join(changes[:3])}. {way_out}")


def _digests(job: Job) -> dict[str, str]:
    """A digest of the data or code behind each setting that names some, since either may be edited."""
    files: dict[str, list[Path]] = {}

    def gather(key: str, path: str) -> None:
        files.setdefault(key, []).extend(file for found in files_at(path) for file in _data_in(found))

    map_paths(job.settings, gather, Path.cwd())
    files |= {key: own for key, value in flattened(job.settings).items() if (own := _own_code(value))}
    digests = {}
    for key, listed in files.items():
        with reading(key):
            each = [_sha256(file) for file in listed]
        whole = each[0] if len(each) == 1 else hashlib.sha256("".join(each).encode()).hexdigest()
        digests[f"the SHA-256 of {key}"] = whole[:16]
    return digests


def _own_code(value: Any) -> list[Path]:
    """The file of a `module:Name`, unless it is an installed package's."""
    module, is_named, _ = str(value).partition(":")
    if not (is_named and all(part.isidentifier() for part in module.split("."))):
        return []
    files = (
        Path(place, *module.split(".")).with_suffix(".py") for place in sys.path if "-packages" not in place
    )
    return [file for file in files if file.is_file()][:1]


def _data_in(path: Path) -> list[Path]:
    """A finished run is known by its result. Hidden files, and a sweep's folder inside, are no data."""
    if not path.is_dir():
        return [path] if path.is_file() else []
    if (path / "run.json").is_file():
        return _data_in(path / "result.json")
    if (path / "multirun.yaml").is_file():
        return []
    return [file for entry in sorted(path.glob("[!.]*")) for file in _data_in(entry)]


def _sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def in_own_process(work: Work, log_file: Path | None) -> tuple[str, str]:
    """A crash or an out-of-memory kill then ends this job alone. A signal to stop lets it save first."""
    if sys.platform != "linux":  # Elsewhere a fork is missing or unsafe.
        return work()
    # submitit listens for SIGUSR2, which is Slurm's notice of a time limit or a pre-emption, and requeues.
    notices = [signal.SIGUSR2] if callable(signal.getsignal(signal.SIGUSR2)) else []
    stops, received = [*notices, signal.SIGINT, signal.SIGTERM], set[int]()
    answers, answer = multiprocessing.Pipe(duplex=False)

    def serve() -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        for notice in notices:
            signal.signal(notice, signal.SIG_IGN)
        # Save and stop if the parent is killed, instead of holding the folder's lock as an orphan.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))
        if log_file is not None:
            with log_file.open("ab") as stream:
                os.dup2(stream.fileno(), 1)
                os.dup2(stream.fileno(), 2)
        with suppress(KeyboardInterrupt):
            state, reason = work()
            answer.send((state, reason[:2000]))  # It must fit the pipe, which is read only afterwards.

    def pass_on(number: int, _frame: Any) -> None:
        received.add(number)
        child.terminate()

    child = multiprocessing.get_context("fork").Process(target=serve)
    child.start()
    before = {number: signal.signal(number, pass_on) for number in stops}
    try:
        child.join()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    for number in (number for number in stops if number in received):
        if callable(handler := before[number]):
            handler(number, None)
        raise SystemExit(128 + number)
    if (status := child.exitcode or 0) or not answers.poll():
        how = f"signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"status {status}"
        hint = " The system does that when memory runs out." if status == -signal.SIGKILL else ""
        raise TrainingError(f"Its process ended with {how}.{hint}")
    return answers.recv()
