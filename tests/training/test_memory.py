import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from mlirl.envs.suite import TASKS
from numpy.testing import assert_allclose
from stable_baselines3.common.vec_env import DummyVecEnv

import mlirl
from mlirl import InputError
from mlirl._core.memory import Memory, Statistic
from mlirl.demos import record
from mlirl.rewards import LearnedReward, VecLearnedReward
from mlirl.training.memory_selection import select_statistics
from tests.runs.toys import outcome, train
from tests.test_saved_formats import SAMPLES


class Order(gym.Env):
    """A waiter hears which of two dishes is wanted, waits for the kitchen's bell, and serves one."""

    observation_names = ("dish", "bell")
    observation_space, action_space = spaces.Box(-1, 1, (2,)), spaces.Discrete(3)

    def __init__(self, shown=False):
        self.shown = shown

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.dish, self.wait = self.np_random.choice([-1, 1]), self.np_random.integers(3, 7)
        return np.float32([self.dish, 0]), {}

    def step(self, action):
        served, self.wait = self.wait <= 0 and action > 0, self.wait - 1
        seen = np.float32([self.dish * self.shown, self.wait <= 0])
        return seen, float(served and 2 * action - 3 == self.dish), bool(served), False, {}


def order(shown=False):
    return gym.wrappers.TimeLimit(Order(shown), 12)


class Script:
    def __init__(self, env, act):
        self.predict = lambda observation, deterministic: (act(env.unwrapped), None)


def served(shown=False):
    env = order(shown)
    return record(Script(env, lambda own: 0 if own.wait > 0 else 1 + (own.dish > 0)), env, 20, 0)


def test_the_statistics_have_the_values_that_their_names_say():
    kinds = ("first", "highest", "lowest", "change", "earlier", "total", "average")
    statistics = [Statistic("last", 0, gate=1), *(Statistic(kind, 0) for kind in kinds)]
    memory = Memory(Order.observation_space, ["x", "on"], [*statistics, Statistic("earlier", 0, lag=2)])
    features = memory.along(np.float32([[2, 0], [7, 1], [-3, 0], [1, 0]]))
    assert dict(zip(memory.names, features[-1].round(2).tolist(), strict=True)) == pytest.approx(
        {"x": 1, "on": 0, "last(x seen with on)": 7, "first(x)": 2, "highest(x)": 7, "lowest(x)": -3}
        | {"change(x)": 4, "x, 1 back": -3, "x, 2 back": 7, "total(x)": 7, "average(x)": 1.64}
    )


def test_a_cue_is_remembered_only_if_it_goes_away():
    assert select_statistics(served(shown=True), order()) == ([], 0)
    assert select_statistics(served(), order())[0][0][:2] == ("last", 0)


@pytest.mark.parametrize(("seen", "kinds"), [([0, 1, 2, 3], set()), ([0, 2], {"change"})])
def test_velocities_are_remembered_only_if_they_are_hidden(seen, kinds):
    box = spaces.Box(-np.inf, np.inf, (len(seen),))
    env = gym.wrappers.TransformObservation(
        gym.make("CartPole-v1", max_episode_steps=20), lambda all: all[seen], box
    )
    demos = record(Script(env, lambda own: np.dot(own.state, [0.05, 0.3, 3, 1]) > 0), env, 15, 0)
    assert {one.kind for one in select_statistics(demos, env)[0]} == kinds


@pytest.mark.parametrize("name", ["lift", "courier"])
def test_a_sharp_rule_of_the_present_state_gets_no_memory(name):
    env = gym.make(TASKS[name].env_id)
    assert select_statistics(record(TASKS[name], env, 20, 1000), env) == ([], 600)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("memory"), order, served())


def test_a_clone_serves_the_right_dish_with_memory_and_guesses_without(tmp_path):
    options = {"algo": "bc", "steps": 300, "watch": mlirl.Watch(curve_points=0, progress=False)}
    remembering = mlirl.train(order, served(), folder=tmp_path / "on", **options).result
    forgetting = mlirl.train(order, served(), folder=tmp_path / "off", memory=False, **options).result
    assert remembering["return_mean"] == 1 and "last(dish)" in remembering["memory"]
    assert forgetting["return_mean"] < 0.75 and "memory" not in forgetting


def test_memory_can_be_asked_for_where_the_demonstrations_show_no_need(tmp_path):
    forced = train(tmp_path, lambda: order(True), served(True), steps=60, memory=True)
    assert forced.result["memory"] == ["last(dish)", "last(bell)", "change(dish)", "change(bell)"]


def test_the_folders_demonstrations_repeat_the_run_and_a_new_agent_has_its_memory(tmp_path, run):
    assert outcome(train(tmp_path / "again", order, run.folder / "demonstrations.npz")) == outcome(run)
    new = mlirl.retrain(run, order, recipe=run.experiment.recipe, steps=60, folder=tmp_path / "new", n_envs=2)
    assert new.result["memory"] == run.result["memory"] and "paid" in new.result["reward_check"]


def test_the_reward_does_not_take_an_observation_alone(run):
    with pytest.raises(InputError, match=r"memory\.along"):
        run.reward()(np.zeros((5, 2)), np.zeros(5))


def test_the_policy_keeps_its_state_unless_it_is_given_one(run):
    policy, episode = run.policy(), served().episodes[0].observations
    expected, state = run.reward().memory.along(episode), None
    for step, observation in enumerate([*episode, *episode]):
        assert_allclose(
            policy.predict(observation, episode_start=step == len(episode))[1], expected[step % len(episode)]
        )
    for observation, features in zip(episode, expected, strict=True):
        _, state = policy.predict(np.stack([observation] * 3), state)
        assert_allclose(state, [features] * 3)


@pytest.mark.parametrize("mode", [*AutoresetMode, "Stable-Baselines3"])
def test_the_vector_wrappers_pay_what_wrapping_each_copy_does(run, mode):
    reward, rng, is_gym = run.reward(), np.random.default_rng(0), isinstance(mode, AutoresetMode)
    vector = (lambda makers: SyncVectorEnv(makers, autoreset_mode=mode)) if is_gym else DummyVecEnv
    pair = VecLearnedReward(vector([order] * 3), reward), vector([lambda: LearnedReward(order(), reward)] * 3)
    for envs in pair:
        envs.reset(seed=1) if is_gym else (envs.seed(1), envs.reset())
    for actions in rng.choice(3, (60, 3), p=[0.8, 0.1, 0.1]):
        outside, inside = (envs.step(actions) for envs in pair)
        assert_allclose(outside[1], inside[1], atol=1e-4)
        if mode is AutoresetMode.DISABLED and (ended := outside[2] | outside[3]).any():
            for envs in pair:
                envs.reset(options={"reset_mask": ended})


@pytest.mark.filterwarnings("ignore:The given buffer is not writable")
def test_an_export_passes_its_memory_from_step_to_step(tmp_path, run):
    episode, policy = served().episodes[0], run.policy()
    policy.export(tmp_path / "policy.pt2")
    exported, features = (
        torch.export.load(tmp_path / "policy.pt2").module(),
        run.reward().memory.along(episode.observations),
    )
    memory = torch.zeros(2, features.shape[1] + 1)
    for observation, expected in zip(episode.observations, features, strict=True):
        action, memory = exported(torch.tensor(np.stack([observation] * 2)), memory)
        assert_allclose(memory[0, :-1], expected)
        assert action[0] == policy.predict(observation, deterministic=True)[0]


def test_saved_files_with_a_memory_mean_what_they_did():
    reward, policy = mlirl.load_reward(SAMPLES / "memory-v4"), mlirl.load_policy(SAMPLES / "memory-v4")
    seen, features = np.float32([[-1, 0], [0, 0], [0, 1]]), np.float32([[-1, 0, -1], [0, 0, -1], [0, 1, -1]])
    assert_allclose([policy.predict(one)[1] for one in seen], features)
    assert_allclose(reward(reward.memory.along(seen), [0, 0, 1]), [-0.39768, -0.32284, 0.11032], atol=1e-4)
