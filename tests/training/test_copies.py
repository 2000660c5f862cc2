"""Copies of a simulator in other processes, and the count of its steps."""

import multiprocessing
import os
import signal
import sys
import time

import gymnasium as gym
import numpy as np
import pytest

import mlirl
from mlirl._core.errors import TrainingError
from mlirl.demos import load_demonstrations
from mlirl.training import pacing
from tests.runs.toys import STEPS, outcome, saved_step, slider, tiny, train

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these simulators share a forked counter")


def counting(act=lambda count: None):
    """A maker of sliders, and the count of their steps in all processes."""
    count = multiprocessing.get_context("fork").Value("i", 0)

    def on_step(_):
        with count.get_lock():
            count.value += 1
            now = count.value
        act(now)

    return lambda: slider(on_step=on_step), count


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    make, count = counting()
    return train(tmp_path_factory.mktemp("copies"), make, n_envs=3, save_replay=True), count.value


def test_every_step_in_every_process_is_counted(whole):
    run, taken = whole
    assert (run.result["env_steps"], run.result["scoring_steps"]) == (STEPS, taken - STEPS)


def test_the_copies_rows_form_whole_and_different_episodes(whole):
    episodes = load_demonstrations(whole[0].folder / "transitions.npz").episodes
    assert sum(map(len, episodes)) == STEPS and max(map(len, episodes)) == 23
    assert len({episode.actions.tobytes() for episode in episodes}) == len(episodes)
    assert all(np.abs(np.diff(episode.observations[:, 0])).max() < 0.25 for episode in episodes)


def test_a_score_does_not_depend_on_the_copies(tmp_path, whole):
    one, three = (
        mlirl.evaluate(whole[0], slider, episodes=5, n_envs=n, folder=tmp_path / str(n)) for n in (1, 3)
    )
    assert one | {"seconds": 0} == three | {"seconds": 0}


@pytest.mark.parametrize(
    ("mishap", "said"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGKILL), r"died \(Killed\)"),
        (lambda: time.sleep(60), "hangs"),
        (lambda: 1 / 0, "failed: ZeroDivisionError"),
    ],
    ids=["dies", "hangs", "raises"],
)
def test_a_lost_worker_is_named_and_the_run_resumes_to_the_unbroken_one(
    tmp_path, monkeypatch, whole, mishap, said
):
    monkeypatch.setattr("mlirl._core.workers.CLOSING_SECONDS", 0.2)
    make, _ = counting(lambda count: count == 100 and mishap())
    patience = 2.0 if said == "hangs" else 300.0
    others = set(multiprocessing.active_children())  # joblib keeps the pool of an earlier test
    with pytest.raises(TrainingError, match=rf"Worker \d of 3 \(process \d+\) {said}.*checkpoint is kept"):
        train(tmp_path, make, n_envs=3, save_replay=True, checkpoint_seconds=0, worker_timeout=patience)
    assert 0 < saved_step(tmp_path) < 100 and set(multiprocessing.active_children()) <= others
    assert outcome(mlirl.resume(tmp_path, env=slider)) == outcome(whole[0])


@pytest.mark.parametrize("algo", ["expert", "f_irl"])
def test_other_rules_take_copies(tmp_path, algo):
    rule = mlirl.settings.Expert(candidates=1, episodes=1) if algo == "expert" else algo
    assert train(tmp_path, algo=rule, n_envs=2, steps=80).result["env_steps"] == 80


def test_default_scoring_takes_at_most_a_third_of_learnings_steps(tmp_path):
    make, count = counting()
    run = train(tmp_path, make, steps=900, watch=mlirl.Watch(plots=False, progress=False))
    assert 200 < run.result["scoring_steps"] == count.value - 900 <= 300
    assert len(run.result["returns"]) >= 5


@pytest.mark.parametrize(("forks_well", "copies"), [(True, 2), (False, 1)])
def test_a_slow_simulator_gets_the_cores_and_more_updates(tmp_path, monkeypatch, forks_well, copies):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    parent, recipe = os.getpid(), tiny()
    recipe.policy.utd_ratio = None

    def make():
        assert forks_well or os.getpid() == parent
        return counting(lambda count: count <= 5 and time.sleep(3 * pacing.SLOW_SECONDS))[0]()

    run = train(tmp_path, make, steps=60, recipe=recipe)
    assert (run.experiment.compute.n_envs, run.experiment.recipe.policy.utd_ratio) == (copies, 4)
    assert f"n_envs: {copies}" in (tmp_path / "config.yaml").read_text()


def test_what_the_user_sets_holds_for_a_slow_simulator(tmp_path):
    make, _ = counting(lambda count: count <= 5 and time.sleep(2 * pacing.SLOW_SECONDS))
    experiment = train(tmp_path, make, steps=60, n_envs=1).experiment
    assert (experiment.compute.n_envs, experiment.recipe.policy.utd_ratio) == (1, 0.1)


def test_a_new_agent_takes_the_runs_copies(tmp_path, whole):
    new = mlirl.retrain(whole[0], lambda: gym.Wrapper(slider()), recipe=tiny(), steps=60, folder=tmp_path)
    assert (new.experiment.compute.n_envs, new.result["env_steps"]) == (3, 60)
