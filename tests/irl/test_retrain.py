from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlirl._core.spaces import Spaces
from mlirl.irl.method import Context
from mlirl.irl.retrain import Retraining
from mlirl.runs.checkpoint import load_checkpoint, save_checkpoint
from mlirl.settings import Compute, Experiment, Recipe, Retrain
from tests.irl.tiny_runs import tiny_recipe


class Phases(gym.Env):
    """Shows which stretch of 40 steps the run is in, and ends for real on every step of some."""

    observation_space = gym.spaces.Box(0, 99, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, deadly):
        self.deadly, self.steps = deadly, 0

    def reset(self, *, seed=None, options=None):
        return np.float32([self.steps // 40]), {}

    def step(self, action):
        ends = self.steps // 40 in self.deadly
        self.steps += 1
        return np.float32([self.steps // 40]), np.nan, ends, False, {}


def retraining(env, pay, steps, prizes_an_end=False, **changes):
    recipe = replace(tiny_recipe(Recipe.unaided()), **({"trial_steps": 40} | changes))
    experiment = Experiment(
        algo=Retrain(), recipe=recipe, steps=steps, gamma=0.75, compute=Compute(compile=False)
    )

    def reward(observations, actions):
        return pay(observations[:, 0])

    reward.ending, reward.prizes_an_end = lambda observations: 0.0, prizes_an_end

    return Retraining(
        Context(experiment, Spaces.of(env), np.random.default_rng(0), lambda: env, reward=reward)
    )


def finish(method, steps):
    while method.steps < steps:
        method.advance()
    return method


@pytest.mark.parametrize(
    ("pays", "deadly", "merits", "best"),
    [
        ([3, 1, 2], [], [3, 1, 2], 0),
        ([1, 2, 3], [], [1, 2, 3], 2),
        # At a discount of 0.75, three unpaid steps follow each end.
        ([4, 2, 1], [0], [1, 2, 1], 1),
        ([-2, -2, -1], [1], [-2, -0.5, -1], 1),
    ],
)
def test_the_best_paid_agent_goes_on(pays, deadly, merits, best):
    table = np.float32([*pays, 0, 0, 0])
    method = finish(retraining(Phases(deadly), lambda phase: table[phase.astype(int)], 240), 240)
    assert method.results() == {"trial_rewards": pytest.approx(merits)}
    seen = method.learner.replay[method.learner.replay.latest()].observations[:, 0]
    assert seen.tolist() == np.repeat([best, 3, 4, 5], 40).tolist()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 130), st.integers(1, 4), st.integers(1, 30), st.integers(1, 70))
def test_the_trials_come_out_of_the_budget(steps, starts, trial, stride):
    env = Phases([])
    method = retraining(env, np.sin, steps, starts=starts, trial_steps=trial, improvement_steps=stride)
    assert finish(method, steps).steps == method.env_steps == env.steps == steps
    tried = len(method.results().get("trial_rewards", []))
    assert tried <= starts and tried * trial <= steps / 2
    assert tried >= 2 or starts == 1 or steps < 4 * trial


@pytest.mark.parametrize("stop", [20, 40, 100, 120, 160])
def test_a_run_resumes_during_and_after_the_trials(tmp_path, stop):
    def fresh():
        return retraining(gym.make("Pendulum-v1"), np.cos, 240)

    whole, resumed, broken = finish(fresh(), 240), fresh(), finish(fresh(), stop)
    save_checkpoint(tmp_path / "checkpoint.npz", broken.state())
    resumed.restore(load_checkpoint(tmp_path / "checkpoint.npz"))
    resumed.learner.agent.rng.bit_generator.state = broken.learner.agent.rng.bit_generator.state
    finish(resumed, 240)
    assert (resumed.results(), resumed.env_steps) == (whole.results(), 240)
    np.testing.assert_equal(resumed.policy().arrays(), whole.policy().arrays())


def test_agents_that_lost_their_trial_leave_the_checkpoint():
    table = np.float32([1, 3, 2, 0, 0, 0])
    method = finish(retraining(Phases([]), lambda phase: table[phase.astype(int)], 240), 160)
    assert [list(saved) for saved in method.state()["waiting"].values()] == [["spent"], ["spent"]]


def test_a_checkpoint_without_trials_resumes():
    broken, resumed = (retraining(gym.make("Pendulum-v1"), np.cos, 80, starts=1) for _ in range(2))
    resumed.restore({"learner": finish(broken, 40).state()["learner"]})
    assert resumed.steps == 40 and finish(resumed, 80).env_steps == 80


@pytest.mark.parametrize(
    ("prized", "share", "searches"), [(True, 0.5, True), (False, 0.5, False), (True, 0, False)]
)
def test_a_new_agent_looks_for_a_prized_end_before_it_learns(prized, share, searches):
    method = retraining(gym.make("Pendulum-v1"), np.cos, 400, prized, starts=1, search_share=share)
    while method.steps < 200:
        method.advance()
    assert (method.updates == 0) == searches
