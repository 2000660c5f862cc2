"""`mlirl demos`: inspect, convert and record demonstrations."""

import json
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from contextlib import suppress
from typing import Any

from mlirl.demos import Demonstrations, convert, load_demonstrations, summarize
from mlirl.demos.converting import as_recorded_on, check_output
from mlirl.demos.demonstrations import describe
from mlirl.demos.loading import READING_OPTIONS
from mlirl.demos.options import AUTORESETS, ENDS, FIELDS

FORMATS = """\
Read by content: npz, npy, pickles, PyTorch files, HDF5 (D4RL, robomimic, d3rlpy), MATLAB, JSON, JSON Lines,
Parquet and Arrow (LeRobot, imitation), Minari, CSV and other text, workbooks, GPX, and folders of these."""
RECORDING = ("env_kwargs", "episodes", "seed", "deterministic", "trust_model", "vec_normalize")


def main(argv: list[str]) -> None:
    options = _parser().parse_args(argv)
    if options.command == "inspect":
        demos = _load(options)
        demos = demos if options.env is None else as_recorded_on(demos, options.env, options.env_kwargs)
        print(json.dumps(summarize(demos), indent=2) if options.json else describe(demos))
        return
    check_output(options.output, options.to, options.force)
    demos = _load(options) if options.command == "convert" else _record(options)
    place = convert(demos, options.output, **_given(options, ("to", "env", "env_kwargs", "force")))
    mean = "" if demos.return_mean is None else f", mean return {demos.return_mean:.6g}"
    print(f"Wrote {len(demos):,} episode{'s' * (len(demos) > 1)} ({demos.steps:,} steps{mean}) to {place}")


def _given(options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _load(options: Namespace) -> Demonstrations:
    listed = _given(options, tuple(f"{field}_columns" for field in FIELDS))
    columns = {name.removesuffix("_columns"): text.split(",") for name, text in listed.items()}
    demos = load_demonstrations(options.source, columns=columns, **_given(options, READING_OPTIONS))
    return demos if options.episodes is None else demos.first(options.episodes)


def _record(options: Namespace) -> Demonstrations:
    from mlirl.runs import record_saved

    return record_saved(options.source, options.env, **_given(options, RECORDING))


def _parser() -> ArgumentParser:
    parser = ArgumentParser(prog="mlirl demos", epilog=FORMATS)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    def command(name: str, summary: str, source: str = "") -> ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, epilog=FORMATS * (not source))
        added.add_argument("source", help=source or "a file, a folder, a pattern in quotes or a Minari id")
        added.add_argument("--env", metavar="ID", help="the Gymnasium id, or module:Id, of the environment")
        added.add_argument("--env-kwargs", metavar="JSON", type=_json_object, help="its keyword arguments")
        return added

    inspecting = command("inspect", "Show what a recording holds, and with --env whether it fits.")
    inspecting.add_argument("--json", action="store_true", help="print JSON")
    converting = command("convert", "Write a recording in mlirl's format or as a Minari dataset.")
    recording = command("record", "Record episodes from a policy.", "a run's folder, or an SB3 .zip")
    add = recording.add_argument
    add("--episodes", type=int, default=5, metavar="N", help="default: 5")
    add("--seed", type=int, default=0, help="episode i is reset with seed + i (default: 0)")
    add("--stochastic", action="store_false", dest="deterministic", help="sample the actions")
    add("--trust-model", action="store_true", help="let a Stable-Baselines3 file run its code")
    add("--vec-normalize", metavar="FILE", help="the model's saved VecNormalize")
    for add in (converting.add_argument, recording.add_argument):
        add("output", help="the file to write; for Minari, a folder or an id such as hopper/mine-v0")
        add("--to", choices=("npz", "minari"), default="npz", help="default: npz, mlirl's format")
        add("--force", action="store_true", help="replace an npz file that exists")
    for reading in (inspecting, converting):
        _add_reading_options(reading)
    return parser


def _add_reading_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--episodes", type=int, metavar="N", help="take the first N")
    add("--actions", dest="actions_path", metavar="FILE", help="the actions, if the source has states alone")
    add("--time-limit", type=int, metavar="STEPS", help="when the recorded environment timed out")
    add("--ends", choices=ENDS, help="how the episodes ended; early: terminal, except at the time limit")
    add("--autoreset", choices=AUTORESETS, help="when a vector environment's log resets")
    add("--action-range", type=json.loads, metavar="[LOW,HIGH]", help="what stands for the actions' bounds")
    add("--split", metavar="NAME", help="of a robomimic, LeRobot or Hugging Face dataset")
    add("--shifted", action=BooleanOptionalAction, help="each state stands beside the action that led to it")
    add("--axes", metavar="ORDER", help="of an array, such as step,episode,value")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    about = "A column or key, a path (obs/arm), a pattern (q*), a part (data[0:3]) or positions (0:3)."
    add = parser.add_argument_group("naming the parts", about).add_argument
    for field in FIELDS:
        several = field.endswith(("observations", "actions"))
        option = f"--{field.removesuffix('s').replace('_', '-')}-column{'s' * several}"
        add(option, dest=f"{field}_columns", metavar="A,B,..." if several else "NAME")


def _json_object(text: str) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(content := json.loads(text), dict):
            return content
    raise ArgumentTypeError("""must be a JSON object, such as '{"g": 9.81}'""")
