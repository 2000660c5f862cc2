"""Read the manual's code blocks, and follow a page as its reader would, on runs that are shrunk."""

import re
import runpy
import shlex
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mlirl.settings import OfflineMlIrl
from tests.runs.commands import mlirl
from tests.runs.toys import tiny

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(
    r"(?: as `(?P<file>\w+\.py)`[^`]*?:\n\n)?^```(?P<language>\w*)\n(?P<fenced>.*?)^```"
    r"|\n\n(?P<indented>(?: {4}[^\n]+\n)+)",
    re.DOTALL | re.MULTILINE,
)
_PROGRAMS = re.compile(r"^(?:mlirl|python (train|evaluate)\.py) ")


class Block(NamedTuple):
    language: str
    text: str
    file: str | None  # where the reader is told to save it


def blocks(page):
    for found in _BLOCK.finditer(page.read_text(encoding="utf-8")):
        code = found["fenced"] or textwrap.dedent(found["indented"] or "")
        yield Block(found["language"] or "sh", code, found["file"])


def commands(block):
    """Each line's words. `python train.py` comes back as `mlirl train`."""
    if block.language in ("sh", "bash"):
        for line in block.text.replace("\\\n", " ").splitlines():
            if line.startswith(("mlirl ", "python ")):
                spelt = _PROGRAMS.sub(lambda found: f"mlirl {found[1] or ''} ", line)
                yield shlex.split(spelt, comments=True)


def shrunk(experiment):
    small = {"episodes": 1, "curve_points": 0, "progress": False}
    kwargs = experiment.env_kwargs | {"max_episode_steps": 50}
    if isinstance(experiment.algo, OfflineMlIrl):
        experiment = replace(experiment, algo=replace(experiment.algo, model_width=8))
    return replace(
        experiment,
        steps=60,
        images=replace(experiment.images, steps=50),
        env_kwargs=kwargs if "Cheetah" in str(experiment.env_id) else experiment.env_kwargs,
        recipe=tiny(experiment.recipe),
        compute=replace(experiment.compute, compile=False),
        watch=replace(experiment.watch, **small),
    )


def follow(page, folder, *, run_commands):
    """Save the files that the page names, and run the rest in order. Returns the snippets' variables."""
    names = {"__name__": "manual"}
    for block in blocks(page):
        if block.file:
            (folder / block.file).write_text(block.text)
        elif block.language == "python":
            text = block.text.replace(".learn(100_000)", ".learn(8)").replace("env, env, 20,", "env, env, 2,")
            exec(compile(text, page.name, "exec"), names)
        for program, *arguments in commands(block) if run_commands else ():
            if program == "python":
                runpy.run_path(*arguments)
            else:
                ending = mlirl(folder, shlex.join(arguments))
                assert ending.status == 0, ending.err
    return names
