"""The manual's snippets are run, and its commands are either run or composed and checked."""

import argparse
import json
import re
import shlex
import sys
from contextlib import suppress
from importlib.util import find_spec
from unittest.mock import create_autospec

import gymnasium as gym
import hydra
import pytest

import mlirl as library
from mlirl._core.declaring import check_settings
from mlirl.cli.job import typed
from mlirl.cli.launch import normalize_overrides, register
from mlirl.estimation.weights.values import Resolution
from mlirl.evaluation import record_video
from mlirl.training import preparing
from tests.manual import PAGES, ROOT, blocks, commands, follow, shrunk
from tests.runs.commands import mlirl
from tests.runs.toys import random_demos

DOCS = ROOT / "docs"
PAGE_NAMED = {page.name: page for page in PAGES}
TRAINING = ["README.md", "baselines.md", "offline.md", "images.md"]
# These have a test of their own. A block marked `py`, not `python`, needs the reader's own data.
FOLLOWED = [*TRAINING, "tutorial.md", "own-environment.md", "own-code.md", "using-rewards.md"]
OTHER_SNIPPETS = [
    page.name for page in PAGES if page.name not in FOLLOWED and "```python" in page.read_text("utf-8")
]
COMMANDS = {shlex.join(words): words for page in PAGES for block in blocks(page) for words in commands(block)}


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    prepare = preparing.prepare
    monkeypatch.setattr(
        preparing, "prepare", lambda folder, experiment, **rest: prepare(folder, shrunk(experiment), **rest)
    )
    monkeypatch.setattr("mlirl.estimation.weights.estimator.RESOLUTIONS", [Resolution(200, 4, 24, 4)] * 2)
    monkeypatch.setattr("mlirl.irl.weights.rule.COPYING_UPDATES", 5)
    (tmp_path / "expert_data").symlink_to(ROOT / "expert_data")
    random_demos(gym.make("Pendulum-v1"), 1).save("pendulum.npz")
    yield tmp_path
    for module in tmp_path.glob("*.py"):
        sys.modules.pop(module.stem, None)
    gym.registry.pop("Boat-v0", None)


def test_the_tutorial_leads_from_a_clone_to_a_report(here, capsys):
    follow(DOCS / "tutorial.md", here, run_commands=True)
    assert "x velocity" in library.open_run("runs/cheetah").result["reward_inputs"]
    assert capsys.readouterr().out.count("learned") == 5
    assert all(method in (here / "report.html").read_text() for method in ("ML-IRL", "BC", "frozen reward"))


def test_the_guides_commands_lead_from_recordings_to_a_reward(here, capsys):
    follow(DOCS / "own-environment.md", here, run_commands=True)
    result = json.loads((here / "runs/boat/result.json").read_text())
    assert result["expert_return"] > 30 and not any("may not come" in text for text in result["warnings"])
    assert (here / "runs/boat/reward_inputs.png").is_file()
    assert len(list(here.glob("runs/*/result.json"))) == 2
    assert re.search(r"at the dock: -?\d", capsys.readouterr().out)


@pytest.mark.filterwarnings("ignore:The given buffer is not writable")
def test_the_guide_to_your_own_code_learns_exports_and_evaluates(here):
    pytest.importorskip("onnxruntime")
    names = follow(DOCS / "own-code.md", here, run_commands=True)
    assert names["learned"].weights.any()
    assert names["rewards"].numpy() == pytest.approx(
        names["run"].reward()(names["observations"], names["actions"]), abs=1e-5
    )


@pytest.mark.parametrize("page", TRAINING)
def test_the_snippets_that_train_run(here, monkeypatch, page):
    monkeypatch.setattr("mlirl.evaluation.outcome.plot_reward", lambda *given, **named: {})
    for name in ("logs.npz", "expert.npz"):
        random_demos(gym.make("Pendulum-v1"), 1).save(name)
    assert follow(PAGE_NAMED[page], here, run_commands=False)["run"].finished


def test_the_snippets_that_use_a_reward_run(here, monkeypatch):
    monkeypatch.setattr("mlirl.evaluation.record_video", create_autospec(record_video))
    library.train("custom_ant", folder="runs/ant", overrides={"watch.plots": False})
    found = follow(DOCS / "using-rewards.md", here, run_commands=False)
    assert set(found["figures"]["reward_inputs"]) & set(found["ant"].unwrapped.observation_names)


@pytest.mark.parametrize("page", OTHER_SNIPPETS)
def test_the_other_pages_snippets_run(here, page):
    follow(DOCS / page, here, run_commands=False)


@pytest.fixture
def hydra_configs():
    register()
    with hydra.initialize_config_module("mlirl.configs", version_base="1.3"):
        yield


class Parsed(BaseException):
    """Ends a command once its arguments are accepted."""


def test_each_command_is_accepted(tmp_path, monkeypatch, hydra_configs, subtests):
    def parse(parser, *given, parse_args=argparse.ArgumentParser.parse_args):
        parse_args(parser, *given)
        raise Parsed

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse)
    for line, (program, command, *arguments) in COMMANDS.items():
        with subtests.test(line), suppress(Parsed):
            if program == "python":
                assert command != "-m" or find_spec(arguments[0])
            elif command not in ("train", "evaluate"):
                ending = mlirl(tmp_path, shlex.join([command, *arguments]))
                assert ending.status == 0, ending.err
            elif not any(word.startswith("--") for word in arguments):
                # The last job of a sweep stands for it.
                job = [re.sub(r"=[^\[]*,", "=", word) for word in arguments if word != "-m"]
                check_settings(typed(hydra.compose(command, normalize_overrides(job))))
