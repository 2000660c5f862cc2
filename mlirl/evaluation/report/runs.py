"""Find deep runs, and read each from its three small files: run.json, result.json and curves.csv."""

import csv
import hashlib
import json
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlirl._core.declaring import flattened, from_saved
from mlirl._core.errors import InputError
from mlirl._io import migrations
from mlirl._io.archives import read_json
from mlirl.evaluation.weights import weight_rows
from mlirl.runs.folder import RESULT_VERSION
from mlirl.runs.run import FORMAT_VERSION
from mlirl.settings import ALGORITHMS, Experiment

# Settings that name the task or the seed, or that only watch a run.
_NOT_COMPARED = ("env_id", "env_kwargs", "seed", "watch", "video", "save_replay", "check")
_DIGESTS = {"demos": "demos.digest", "ranking": "demos.ranking", "transitions": "transitions.digest"}
_REQUIRED = ("return_mean", "env_steps", "seconds")
_OPTIONAL = ("return_std", "expert_return", "random_return", "normalized_score", "share_of_true_reward")
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, csv.Error)


class Task(NamedTuple):
    env_id: str
    kwargs: tuple[tuple[str, str], ...]
    reward_from: str | None  # for an agent trained anew on a frozen reward: where that was learned


@dataclass(frozen=True)
class Record:
    """A finished run. For a retraining, `algo` is the method that learned the reward."""

    folder: Path
    task: Task
    algo: str
    reward: str  # state_action, state_only or linear
    seed: int
    reward_seed: int | None  # of the run that learned a frozen reward
    settings: dict[str, str]
    figures: dict[str, float]  # NaN where the run has none
    scored: bool  # whether the demonstrations' return can be held against the agent's
    curve: np.ndarray  # rows of simulator steps, seconds and return

    @property
    def same_body(self) -> bool:
        """Whether the demonstrations' return is one that this agent could have."""
        moved = self.task.reward_from not in (None, self.task.env_id)
        return not moved and not self.task.env_id.startswith("DisabledAnt")


class Note(NamedTuple):
    folder: Path
    text: str


def find_runs(folders: Sequence[Path]) -> tuple[list[Record], list[Note]]:
    """The finished runs at or under `folders`, and a note on everything that could not be used."""
    records: list[Record] = []
    notes: list[Note] = []
    seen: dict[str, Path] = {}
    for place, folder in _candidates(folders, notes):
        try:
            record = _read(place, folder, notes)
        except InputError as error:
            notes.append(Note(folder, f"Left out: {error}"))
            continue
        except _DAMAGE as error:
            cause = f"no entry {error}" if isinstance(error, KeyError) else getattr(error, "strerror", error)
            problem = f"run.json or result.json is damaged or cannot be read ({cause})"
            notes.append(Note(folder, f"Left out: {problem}."))
            continue
        # Counting a copy or an exact repeat as a further seed would narrow the interval for nothing.
        outcome = (record.seed, record.reward_seed, record.figures["return_mean"])
        identity = repr((record.task, record.algo, record.reward, record.settings, outcome))
        if (first := seen.setdefault(identity, folder)) == folder:
            records.append(record)
        else:
            notes.append(Note(folder, f"Left out: it has the settings, the seed and the return of {first}."))
    return records, notes


def find_weights(folders: Sequence[Path]) -> dict[Path, list[dict[str, str]]]:
    """The rows of each finished run's named weights."""
    found = {}
    for place, folder in _candidates(folders, []):
        with suppress(*_DAMAGE):  # `find_runs` notes these.
            if (place / "run.json").is_file() and (rows := weight_rows(read_json(place / "result.json"))):
                found[folder] = rows
    return found


def _candidates(folders: Sequence[Path], notes: list[Note]) -> Iterator[tuple[Path, Path]]:
    """Each folder, and its name in the report: from the working folder, or else from the given ones."""
    home = Path(os.path.commonpath([Path.cwd(), *(root.absolute() for root in folders)]))
    if home != Path.cwd():
        home = Path(os.path.commonpath([root.absolute().parent for root in folders]))

    def shown(place: str) -> Path:
        return Path(place).absolute().relative_to(home)

    def unreadable(error: OSError) -> None:
        notes.append(Note(shown(error.filename), f"Left out: {error.strerror}."))

    visited: set[Path] = set()
    for root in folders:
        if not root.is_dir():
            raise InputError(f"{root} is not a folder. Name a run's folder, or one that has runs in it.")
        for place, children, files in os.walk(root, onerror=unreadable, followlinks=True):
            if (real := Path(place).resolve()) in visited:
                children.clear()
                continue
            visited.add(real)
            children[:] = sorted(name for name in children if not name.startswith("."))
            if {"run.json", "result.json", "job.json"} & set(files):
                yield Path(place), shown(place)


def _read(folder: Path, shown: Path, notes: list[Note]) -> Record:
    finished = (folder / "result.json").is_file()
    if not (folder / "run.json").is_file():
        raise InputError(
            "it has no run.json, so it is an evaluation or a tabular job."
            if finished
            else "this job of a sweep failed, or has only just begun."
        )
    run = json.loads((folder / "run.json").read_bytes())
    if not finished:
        raise InputError("it has not finished.")
    result = json.loads((folder / "result.json").read_bytes())
    if run["format_version"] > FORMAT_VERSION or result["format_version"] > RESULT_VERSION:
        raise InputError("a later mlirl wrote it. Upgrade mlirl.")
    run = migrations.run(run)
    experiment, facts = run["experiment"], run["facts"]
    figures = {key: _number(result.get(key)) for key in (*_REQUIRED, *_OPTIONAL)}
    if missing := [key for key in _REQUIRED if math.isnan(figures[key])]:
        raise InputError(f"result.json gives no {missing[0]}.")
    scored = not (result.get("no_score") or figures["expert_return"] <= figures["random_return"])
    if "compared_steps" in result:  # The score is over part of an episode, and the returns are not.
        scored = False
    elif not scored:
        figures["normalized_score"] = math.nan
    source = facts["source"] if experiment["algo"]["name"] == "retrain" else None
    form = experiment["reward"]
    return Record(
        folder=shown,
        task=Task(
            _env_name(experiment["env_id"] or facts.get("env_name")),
            tuple(_flatten(experiment["env_kwargs"]).items()),
            None if source is None else _env_name(source["env_id"] or source.get("env_name")),
        ),
        algo=str(experiment["algo"]["name"] if source is None else source["algo"]),
        reward="linear" if form["model"] == "linear" else "state_action" if form["actions"] else "state_only",
        seed=int(experiment["seed"]),
        reward_seed=int(source["experiment"]["seed"]) if source and "experiment" in source else None,
        settings=_settings(experiment, facts, source),
        figures=figures,
        scored=scored,
        curve=_curve(folder, shown, figures["env_steps"], notes),
    )


def _env_name(env_id: str | None) -> str:
    return "unnamed environment" if env_id is None else env_id.removeprefix("mlirl.envs:")


def _number(value: Any) -> float:
    return math.nan if value is None or not math.isfinite(value) else float(value)


def _flatten(content: dict[str, Any], prefix: str = "") -> dict[str, str]:
    def spelled(value: Any) -> str:
        whole = isinstance(value, float) and value.is_integer()
        # A page is made for handing on, so it names none of this machine's folders.
        if isinstance(value, str):
            digest = hashlib.sha256(os.fsencode(value)).hexdigest()[:4]
            return f"{digest}/{Path(value).name}" if Path(value).is_absolute() else value
        return json.dumps(int(value) if whole else value)

    return {
        key: spelled(value) for key, value in sorted(flattened(content, prefix).items()) if value is not None
    }


def _filled(saved: dict[str, Any], unnamed: dict[str, Any]) -> dict[str, Any]:
    """A setting that a run does not name is at its default. Those of a rule that is unknown here are kept."""
    sections = [key for key in saved if isinstance(saved[key], dict) and isinstance(unnamed.get(key), dict)]
    return unnamed | saved | {key: _filled(saved[key], unnamed[key]) for key in sections}


def _as_overrides(experiment: dict[str, Any], demonstrations: int | None) -> dict[str, str]:
    """The settings under the names that the command line gives them."""
    unnamed = asdict(from_saved(Experiment, {}))
    if rule := ALGORITHMS.get(experiment["algo"]["name"]):
        unnamed["algo"] = asdict(from_saved(rule, {}))
    experiment = _filled(experiment, unnamed)
    kept = {key: value for key, value in experiment.items() if key not in (*_NOT_COMPARED, "reward")}
    own = {key: experiment["reward"].get(key) or None for key in ("module", "features", "fixed")}
    flat = _flatten(kept | {"demos": {"episodes": demonstrations}, "reward": own})
    del flat["algo.name"]
    return {key.removeprefix("compute.").removesuffix(".name"): value for key, value in flat.items()}


def _settings(experiment: dict[str, Any], facts: dict[str, Any], source: Any) -> dict[str, str]:
    settings = _as_overrides(experiment, facts.get("demonstrations"))
    if source and "experiment" in source:
        learning = _as_overrides(source["experiment"], source.get("demonstrations"))
        learning |= _flatten(source["experiment"]["env_kwargs"], "env.kwargs.")
        settings |= {f"source.{key}": value for key, value in learning.items()}
    if not facts.get("demonstrated_actions", True):
        settings["demos.actions"] = "false"
    if facts.get("expert_return") is not None and experiment["algo"]["name"] != "expert":
        settings["demos.return"] = f"{facts['expert_return']:.6g}"
    # Data are known by their content, since a path differs between machines and Python gives none.
    digests = (source or facts).get("digests", {})
    return settings | {key: digests[name] for name, key in _DIGESTS.items() if name in digests}


def _curve(folder: Path, shown: Path, env_steps: float, notes: list[Note]) -> np.ndarray:
    try:
        with (folder / "curves.csv").open(newline="") as stream:
            rows = list(csv.DictReader(stream))
        scored = [row for row in rows if row.get("evaluation/return")]
        columns = ("steps", "seconds", "evaluation/return")
        curve = np.array([[float(row[key]) for key in columns] for row in scored]).reshape(-1, 3)
        # A method may use more simulator steps than its loop counts, or none at all.
        curve[:, 0] *= env_steps / float(rows[-1]["steps"])
        if not np.isfinite(curve).all() or (np.diff(curve[:, :2], axis=0) < 0).any():
            raise ValueError
    except _DAMAGE:
        notes.append(Note(shown, "Counted, but not drawn: curves.csv is missing or damaged."))
        return np.empty((0, 3))
    return curve
