"""The `mlirl` command: choose a subcommand, and turn expected failures into short messages."""

import sys
from importlib import import_module
from pathlib import Path

from mlirl._core.errors import InputError, TrainingError
from mlirl._core.version import VERSION
from mlirl.cli.console import Launch, configure_output, ignoring_broken_pipes

USAGE = """\
usage: mlirl COMMAND ...

  train      learn a reward, estimate a model or solve one    mlirl train env=hopper seed=1
  evaluate   score a run, or retrain on its frozen reward     mlirl evaluate run=DIR retrain=true
  demos      inspect, convert or record demonstrations        mlirl demos inspect FILE
  report     compare runs on one HTML page                    mlirl report DIR...
  export     write a policy and reward as ONNX or .pt2        mlirl export DIR

Each command takes --help."""

COMMANDS = ("train", "evaluate", "demos", "report", "export")
# A deep run words its own, with the one setting to lower.
OUT_OF_MEMORY = (
    "The job does not fit in memory. Lower the size that you raised, such as env.states, algo.horizon or "
    "algo.resolution, or give it a smaller file."
)


@ignoring_broken_pipes()
def main(command: str | None = None) -> None:
    arguments = sys.argv[1:]
    if command is None:
        command, *arguments = arguments or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(VERSION if command == "--version" else USAGE)
        return
    # `python train.py` finds a user's own environment module in the working folder; so should `mlirl`.
    sys.path.append(str(Path.cwd()))
    configure_output()
    try:
        if command not in COMMANDS:
            raise InputError(f"There is no command {command!r}. The commands are {', '.join(COMMANDS)}.")
        import_module(f"mlirl.cli.{command}").main(arguments)
    except (InputError, TrainingError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print(f"error: {OUT_OF_MEMORY}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        Launch.folder = None
