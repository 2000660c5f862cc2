"""Hand a command to Hydra: normalise its overrides, merge a saved config, and shorten its refusals."""

import argparse
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from mlirl._core.declaring import suggestion
from mlirl._core.errors import InputError, TrainingError
from mlirl._io import migrations
from mlirl.cli import schema
from mlirl.cli.job import WHOLE_ENV
from mlirl.cli.reference import help_text
from mlirl.presets import default_recipe
from mlirl.runs.folder import files_at, fresh_name
from mlirl.runs.run import open_deep_run
from mlirl.training.inputs import kept_inputs

_PATHS = ("run", "resume", "demos.ranking", "hydra.run.dir", "hydra.sweep.dir")
_SWEEPING = ("-m", "--multirun")

if sys.version_info >= (3, 14):  # Its argparse refuses the help of a flag of Hydra's, which is no string.
    argparse.ArgumentParser._check_help = lambda *_: None  # noqa: SLF001


def register() -> None:
    schema.register()
    OmegaConf.register_new_resolver("fresh_name", fresh_name, replace=True, use_cache=True)
    OmegaConf.register_new_resolver("default_recipe", default_recipe, replace=True)


@dataclass
class _Quiet:
    """Carries an expected error past Hydra, which would print a banner of its own above it."""

    job: Callable[[DictConfig], None]
    error: Exception | None = None

    def __call__(self, config: DictConfig) -> None:
        try:
            self.job(config)
        except (InputError, TrainingError, MemoryError, OmegaConfBaseException) as error:
            self.error = error


def launch(name: str, job: Callable[[DictConfig], None], arguments: list[str]) -> None:
    register()
    # With this set, Hydra raises errors instead of printing them and exiting with status 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    task = _Quiet(job)
    try:
        sys.argv[1:] = arguments = normalize_overrides(with_saved_config(name, arguments))
        if {"-h", "--help"} & set(arguments):
            print(help_text(name, arguments))
            return
        hydra.main(config_path="pkg://mlirl.configs", config_name=name, version_base="1.3")(task)()
        if task.error:
            raise task.error
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_reword(error, name)) from error
    except FileExistsError as error:
        raise InputError(f"{error.filename} is a file, and a run needs a folder. Choose another.") from error
    except OSError as error:
        raise InputError(
            f"Cannot use {error.filename or 'the run folder'}: {error.strerror or error}."
        ) from error
    finally:
        NewFolders.remove_empty()


def with_saved_config(command: str, arguments: list[str]) -> list[str]:
    """Let `--config-dir DIR --config-name config` repeat a run.

    Its file holds values alone, so it is laid over the command's config, whose groups give the types.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", dest="folder", default=".")
    parser.add_argument("--config-name", "-cn", dest="name", default="")
    parser.add_argument("-c", dest="show")  # Or it would be taken for the start of the flags above.
    flags, rest = parser.parse_known_args(arguments)
    file = Path(flags.folder, flags.name.removesuffix(".yaml") + ".yaml").expanduser()
    if not flags.name or not file.is_file():
        return arguments
    given = {argument.lstrip("+~").partition("=")[0] for argument in rest}
    try:
        saved: Any = OmegaConf.to_container(OmegaConf.load(file))
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{file} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(saved, dict) or "defaults" in saved:
        return arguments
    if (other := {"train": "retrain", "evaluate": "algo"}[command]) in saved:
        raise InputError(f"{file} sets {other}, so it is not for `mlirl {command}`. Use the other command.")
    saved, groups = migrations.config(saved), []
    if file.name == "config.yaml":
        saved = _from_its_folder(saved, file.parent.absolute(), given)
    for group in schema.GROUPS:
        choice = saved.pop(group, None) if group in given or isinstance(saved.get(group), str) else None
        if isinstance(values := saved.get(group), dict) and values.get("name") in schema.choices(group):
            choice = values["name"]
        if choice and group not in given:
            groups.append(f"{group}={choice}")
    ConfigStore.instance().store(name="saved_run", node={"defaults": [command, "_self_"], **saved})
    return ["--config-name", "saved_run", *(["-c", flags.show] if flags.show else []), *rest, *groups]


def _from_its_folder(saved: dict[str, Any], folder: Path, given: set[str]) -> dict[str, Any]:
    """The files that a run was given may have changed or gone, so a repeat reads the run's own copies."""
    if "retrain" in saved:
        if (folder / "run.json").is_file():  # A retraining keeps its reward.
            saved["run"] = str(folder)
        elif folder.parent.name == "evaluations" and not Path(saved.get("run") or "").is_dir():
            saved["run"] = str(folder.parent.parent)
        return saved
    if not (folder / "run.json").is_file():
        return saved
    # Other recordings, or another way to read them, start from the first files again while those are there.
    config = OmegaConf.create(saved)
    first = OmegaConf.select(config, "demos.path")
    anew = any(key == "env" or key.startswith(("demos.", "images.", "transitions.")) for key in given)
    if anew and ("demos.path" in given or not isinstance(first, str) or files_at(first)):
        return saved
    for key, value in kept_inputs(open_deep_run(folder)).items():
        if key.partition(".")[0] not in given:
            OmegaConf.update(config, key, value, merge=False)
    return dict(OmegaConf.to_container(config))  # type: ignore[arg-type]


def normalize_overrides(arguments: list[str]) -> list[str]:
    """Accept 1e5 steps and +experiment, and paths as the shell completes them."""
    sweeping = bool({*_SWEEPING, "hydra.mode=MULTIRUN"} & set(arguments))
    normalized = []
    for argument in arguments:
        key, is_override, text = argument.partition("=")
        name = key.lstrip("+")
        if key == "+experiment":
            argument = argument[1:]
        elif key == "steps":
            with suppress(ValueError):
                argument = f"steps={int(float(text))}" if float(text).is_integer() else argument
        elif is_override and (name in _PATHS or name.endswith((".path", "_path"))):
            argument = f"{key}={_quoted_path(name, text, sweeping)}"
        normalized.append(argument)
    # argparse takes no flag between two overrides.
    return sorted(normalized, key=lambda argument: argument not in _SWEEPING)


def _quoted_path(name: str, text: str, sweeping: bool) -> str:
    if not text:
        raise InputError(f"{name}= names no path. Give one, or leave it out.")
    if text == "null" or text.startswith(("'", '"')) or "${" in text:
        return text
    if text.startswith("~/"):
        text = str(Path(text).expanduser())
    with suppress(HydraException):
        parsed = OverridesParser.create().parse_override(f"{name}={text}")
        if sweeping if parsed.is_sweep_override() else parsed.value() == text:
            return text
    return QuotedString(text, Quote.double).with_quotes()


class NewFolders(Callback):
    """Hydra makes a job's folder before the job can refuse, so those that stay empty are removed again."""

    made: ClassVar[list[Path]] = []

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.run.dir).absolute()
        NewFolders.made = [place for place in (folder, *folder.parents) if not place.exists()]

    @classmethod
    def remove_empty(cls) -> None:
        while cls.made:
            with suppress(OSError):
                cls.made.pop(0).rmdir()


def _reword(error: BaseException, name: str) -> str:
    """One line. Most of Hydra's own messages name the way out already."""
    cause = error.__cause__ or error.__context__
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.partition("/")
        options = [option for option in error.options if not option.endswith("_schema")]
        return f"There is no {group}={choice}. Choose from {', '.join(options)}."
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the override {error.override!r}. Write key=value, and quote a value with spaces, "
            "commas or brackets twice: 'key=\"a b\"'."
        )
    if isinstance(cause, ConfigAttributeError | ConfigKeyError):
        key, given = str(cause.full_key), [entry.partition("=")[0] for entry in sys.argv]
        if name == "evaluate" and key.startswith("env.") and "env" not in given:
            return WHOLE_ENV
        if cause.object_type is dict:
            return f"{key} is a new entry, so write it with a plus: +{key}=VALUE."
        key = next((typed for typed in given if typed.startswith(f"{key}.")), key)
        hint = suggestion(key, schema.all_keys(name)) or f"`mlirl {name} --help` lists the settings."
        return f"There is no setting {key} here. {hint}"
    if isinstance(error, OmegaConfBaseException):
        return _first_line(error)
    detail = f": {_first_line(cause)}" if isinstance(cause, OmegaConfBaseException) else ""
    return " ".join(str(error).split()) + detail


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0]
