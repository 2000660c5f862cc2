"""What each job of `train` and `evaluate` does with its config, before and after it calls the library."""

import shlex
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from mlirl._core.declaring import suggestion
from mlirl._core.errors import InputError
from mlirl.cli import console
from mlirl.cli.console import override, shown, spell
from mlirl.evaluation.scoring import describe
from mlirl.runs.folder import map_paths

WHOLE_ENV = "To change the environment, name it in full, as in env=gym env.id=ID +env.kwargs.NAME=VALUE."
_SHOWN_FILES = ("result.json", "reward.npz", "policy.npz", "weights.png", "reward_*.png", "policy.mp4")


def begin_job(config: DictConfig) -> tuple[float, Path]:
    """Check the config's keys, and return the job's start time and folder."""
    started, folder = console.job_start(), job_folder()
    console.configure_output()
    _check_keys(config)
    anchor_paths(config)
    return started, folder


def job_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def job_overrides() -> list[str]:
    return list(HydraConfig.get().overrides.task) if HydraConfig.initialized() else []


def job_keys() -> list[str]:
    return [entry.lstrip("+~").partition("=")[0] for entry in job_overrides()]


def typed(node: DictConfig) -> Any:
    return OmegaConf.to_object(node)


def check_env(env: DictConfig) -> None:
    if "kind" not in env:
        raise InputError(WHOLE_ENV)
    if env.kind != "control":
        raise InputError(f"env={env.kind} is a tabular model, and this needs a Gymnasium environment.")
    if env.id is None:
        raise InputError("env=gym needs an id, as in env=gym env.id=Pendulum-v1.")


def _check_keys(config: DictConfig, prefix: str = "") -> None:
    """Refuse a key that `+` added to a typed section, and one that `~` took out of it."""
    if not is_dataclass(kind := OmegaConf.get_type(config)):
        return
    known = [entry.name for entry in fields(kind)]
    given = {str(key): value for key, value in config.items_ex(resolve=False)}
    for key, value in given.items():
        if key not in known:
            hint = suggestion(prefix + key, [prefix + name for name in known]) or "--help lists the settings."
            raise InputError(f"There is no setting {prefix}{key}, with or without a plus. {hint}")
        if isinstance(value, DictConfig):
            _check_keys(value, f"{prefix}{key}.")
    if missing := [key for key in known if key not in given]:
        raise InputError(f"The setting {prefix}{missing[0]} cannot be removed. Leave out the ~.")


def anchor_paths(config: DictConfig) -> None:
    """Where Hydra moves into the job's folder, a relative path still means what it did when it was typed."""
    if HydraConfig.get().job.chdir:
        console.Launch.folder = home = Path(HydraConfig.get().runtime.cwd)
        config.merge_with(map_paths(OmegaConf.to_container(config), lambda _, path: path, home))


def print_summary(result: dict[str, Any], folder: Path, algo: str | None) -> None:
    """How a deep run did, where things are, and what to run next. `algo` is None after an evaluation."""
    lines, scored = describe(result), bool(result["returns"]) or "tracks" in result
    lines.append(("Folder", str(shown(folder))))
    files = (file.name for name in _SHOWN_FILES for file in sorted(folder.glob(name)))
    lines.append(("Files", ", ".join(files)))
    if algo is not None:
        evaluate = f"{spell('evaluate')} {override('run', folder)}" + ("" if scored else " env=gym env.id=ID")
        lines.append(("Curves", f"tensorboard --logdir {shlex.quote(str(shown(folder)))}"))
        lines.append(("Score again" if scored else "Score it", evaluate))
        if algo == "expert":
            demos = override("demos.path", folder / "demonstrations.npz")
            lines.append(("Learn from it", f"add {demos} to {spell('train')}"))
        elif algo != "retrain" and (folder / "reward.npz").is_file() and "reward_check" not in result:
            lines.append(("Test the reward", f"{evaluate} retrain=true"))
            lines.append(("", "The policy's score does not test the reward. A new agent's does."))
    print("\n" + "\n".join(f"{label:<17}{text}" for label, text in lines))
