"""A deep run as it lies on disk."""

import json
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zipfile import is_zipfile

import gymnasium as gym

from mlirl._core.declaring import check_settings
from mlirl._core.errors import InputError
from mlirl._core.spaces import Encoding, make_env, stacked, usable
from mlirl._core.workers import Workers
from mlirl._io import migrations
from mlirl._io.archives import read_json, reading
from mlirl._io.files import PathLike, write_text
from mlirl.demos import Demonstrations, load_demonstrations
from mlirl.images.encoder import ENCODER_FILE, encoded, load_encoder, outer_encoder
from mlirl.rewards import Reward, load_reward
from mlirl.runs.folder import resume_override
from mlirl.sac import Policy, load_policy
from mlirl.settings import Experiment

if TYPE_CHECKING:
    from mlirl.estimation.result import Estimate

FORMAT_VERSION = 2
FIT_FILE = "fit.npz"

EnvFactory = Callable[[], gym.Env]


class Run:
    """A run's folder. Get one from `mlirl.train` or `open_run`."""

    def __init__(
        self, folder: Path, experiment: Experiment, facts: dict[str, Any], env: EnvFactory | None = None
    ) -> None:
        self.folder = folder.absolute()  # A simulator or a notebook may change the working folder.
        self.experiment = experiment
        self.facts = facts  # what run.json keeps besides the settings, such as the expert's return
        self.env_factory = env

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @property
    def finished(self) -> bool:
        return (self.folder / "result.json").is_file()

    @property
    def result(self) -> dict[str, Any]:
        """The content of result.json."""
        return read_json(self._finished_file("result.json"))

    def policy(self) -> Policy:
        return load_policy(self._finished_file("policy.npz"))

    def reward(self) -> Reward:
        """The reward meant for reuse."""
        if not (algo := self.experiment.algo).learns_reward or algo.name == "expert":
            raise InputError(f"{self.folder} has no reward: algo={algo.name} does not learn one.")
        return load_reward(self._finished_file("reward.npz"))

    def fit(self) -> "Estimate":
        """For named weights: the estimates with their covariance, ready for tests and ratios."""
        return TabularRun(self.folder).fit()

    def demonstrations(self) -> Demonstrations | None:
        """What the run learned from, as its reward takes it, or for an expert what it recorded."""
        file = self.folder / "demonstrations.npz"
        demos = load_demonstrations(file) if file.is_file() else None
        return self.as_learned(demos) if demos and self.experiment.algo.needs_demos else demos

    def as_learned(self, demos: Demonstrations) -> Demonstrations:
        """A recording of the folder's, centred or with the run's memory."""
        if (encoder := outer_encoder(self.facts, None)) is None:
            return demos
        episodes = [replace(one, observations=encoder.along(one.observations)) for one in demos.episodes]
        return replace(demos, episodes=episodes, observation_names=tuple(encoder.names))

    def encoder(self) -> Encoding | None:
        """What turns observations into the features that the run learns from, if anything does."""
        inner = load_encoder(self.folder / ENCODER_FILE) if "encoder" in self.facts else None
        return outer_encoder(self.facts, inner)

    def make_env(self) -> gym.Env:
        experiment = self.experiment
        if self.env_factory is None and experiment.env_id is None:
            raise InputError(
                f"{self.folder} names no environment. In Python, pass the function that builds it as env=. "
                "`mlirl evaluate` also takes env=gym env.id=ID."
            )
        factory = self.env_factory
        env = usable(factory()) if factory else make_env(str(experiment.env_id), experiment.env_kwargs)
        _check_no_running_statistics(env)
        return stacked(env, experiment.images.stack)

    def start_workers(self, encoder: Encoding | None) -> AbstractContextManager[Workers | None]:
        """The run's copies of its environment in other processes, or None if it has only one."""
        compute = self.experiment.compute
        if (count := compute.n_envs or 1) == 1:
            return nullcontext()
        return closing(Workers(lambda: encoded(self.make_env(), encoder), count, compute.worker_timeout))

    def _finished_file(self, name: str) -> Path:
        if not self.finished and not (self.folder / name).is_file():
            raise InputError(
                f"The run in {self.folder} has not finished. Go on with it: {resume_override(self.folder)}"
            )
        return self.folder / name

    def save(self) -> None:
        """Write run.json."""
        experiment = asdict(self.experiment)
        content = {"format_version": FORMAT_VERSION, "experiment": experiment, "facts": self.facts}
        # Unlike strict JSON, this keeps an infinite bound among the environment's arguments.
        text = json.dumps(content, indent=2, default=lambda value: value.tolist())
        write_text(self.folder / "run.json", text + "\n")


def _check_no_running_statistics(env: gym.Env) -> None:
    while isinstance(env, gym.Wrapper):
        normalizes = isinstance(env, gym.wrappers.NormalizeObservation | gym.wrappers.NormalizeReward)
        if normalizes and env.get_wrapper_attr("update_running_mean"):
            raise InputError(
                f"{type(env).__name__} changes its scale as it runs, so the demonstrations, the saved policy "
                "and the scores would each have another. Leave it out: mlirl standardises its inputs itself."
            )
        env = env.env


class TabularRun:
    """The folder of an estimation or of an exact solver, or a fit that was saved from Python."""

    finished = True

    def __init__(self, path: Path) -> None:
        self.folder, self._path = path if path.is_dir() else path.parent, path

    def __repr__(self) -> str:
        return f"TabularRun({str(self._path)!r})"

    @property
    def result(self) -> dict[str, Any]:
        """The content of result.json, or for a fit that was saved alone what that would hold."""
        file = self._path / "result.json"
        return read_json(file) if file.is_file() else self.fit().to_dict()

    def fit(self) -> "Estimate":
        """The fit with its model, ready for scores, tests and scenarios."""
        from mlirl.estimation.result import load_fit  # slow to import

        if self._path.is_dir() and not (self._path / FIT_FILE).is_file():
            raise InputError(f"{self.folder} holds no {FIT_FILE}. Its figures are in the run's result.")
        return load_fit(self._path)


def open_run(folder: PathLike, *, env: EnvFactory | None = None) -> Any:
    """Open a run's folder as a `Run`, or an estimation's folder or saved fit as a `TabularRun`.

    `env` builds the environment of a run that was not given one by id.
    """
    path = Path(folder).expanduser()
    is_tabular = path.is_file() and is_zipfile(path)
    if not (path / "run.json").is_file():
        result = read_json(path / "result.json") if (path / "result.json").is_file() else {}
        is_tabular |= (path / FIT_FILE).is_file() or "parameters" in result or "value" in result
    return TabularRun(path) if is_tabular else open_deep_run(path, env=env)


def open_deep_run(folder: PathLike, *, env: EnvFactory | None = None) -> Run:
    folder = Path(folder).expanduser()
    file = folder / "run.json"
    if not file.is_file():
        raise InputError(
            f"{folder} is not the folder of a deep run: it has no run.json. Check the path. If a run was "
            "killed before it began to learn, give its command again."
        )
    content = read_json(file)
    with reading(file):
        if content["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} was written by a later mlirl. Upgrade mlirl.")
        content = migrations.run(content)
        experiment = Experiment.from_dict(content["experiment"])
        check_settings(experiment)
        return Run(folder, experiment, dict(content["facts"]), env)
