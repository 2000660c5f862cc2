import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from stable_baselines3.common.evaluation import evaluate_policy

import mlirl
from mlirl import InputError
from mlirl._core.spaces import Spaces, make_env, time_limit, usable
from tests.runs.toys import random_demos, train

VECTOR = spaces.Box(-1, 1, (3,))
LOPSIDED = spaces.Box(np.float32([0, -30, 2]), np.float32([0.1, 500, 2]))


class Strict(gym.Env):
    """Shows random observations, and fails on any action outside its space."""

    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        self.steps = 0
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        self.steps += 1
        return self.observation_space.sample(), float(np.sum(action)), self.steps == 4, False, {}


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped", "ignore:.*Casting input x")
@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (VECTOR, spaces.Discrete(3, start=-1)),
        (spaces.Discrete(5, start=2), spaces.Discrete(2)),
        (spaces.Dict(place=VECTOR, gear=spaces.Discrete(3), on=spaces.MultiBinary(2)), LOPSIDED),
        (spaces.Tuple([spaces.Discrete(3), VECTOR]), spaces.Box(-2, 5, (2, 2), np.float64)),
        (spaces.MultiDiscrete([2, 3]), spaces.Box(0, 9, (2,), np.int64)),
        (spaces.Box(-1, 1, (2, 3), np.float64), spaces.Box(-3, 3, ())),
        (VECTOR, spaces.MultiDiscrete([3, 2], start=[-1, 5])),
        (VECTOR, spaces.MultiDiscrete([[9, 1], [40, 7]], np.int32, start=[[0, 3], [-20, 1]])),
        (VECTOR, spaces.MultiBinary([10, 8])),
    ],
    ids=[
        "discrete actions",
        "all discrete",
        "dict, lopsided box",
        "tuple, matrix box",
        "integer box",
        "scalar",
        "few combinations",
        "matrix of choices",
        "80 switches",
    ],
)
def test_any_space_trains_saves_loads_and_evaluates(tmp_path, observations, actions):
    def env():
        return Strict(observations, actions)

    run = train(tmp_path, env, random_demos(env()), steps=80)
    assert mlirl.evaluate(tmp_path, env, episodes=2)["returns"] == run.result["returns"]
    policy, reward = mlirl.load_policy(tmp_path), mlirl.load_reward(tmp_path)

    world, by_hand = env(), 0.0
    observation, _ = world.reset(seed=10_000)
    for _ in range(4):
        action, _ = policy.predict(observation, deterministic=True)
        flat = spaces.flatten(observations, observation)
        assert reward(observation, action) == reward(flat, action) != 0
        observation, paid, *_ = world.step(action)
        by_hand += paid
    assert by_hand == pytest.approx(run.result["returns"][0])

    world.reset(seed=10_000)
    world.reset = lambda **_: Strict.reset(world, seed=10_000)
    assert evaluate_policy(policy, world, n_eval_episodes=1)[0] == pytest.approx(by_hand, rel=1e-5)


@pytest.mark.parametrize(
    ("observations", "actions", "reason"),
    [
        (spaces.Text(5), VECTOR, "Text observations"),
        (VECTOR, spaces.Tuple([VECTOR, spaces.Discrete(2)]), "Tuple actions"),
        (VECTOR, spaces.Box(-np.inf, np.inf, (1,)), "unbounded actions"),
    ],
)
def test_a_space_that_cannot_be_learned_is_refused_with_its_reason(tmp_path, observations, actions, reason):
    with pytest.raises(InputError, match=reason):
        train(tmp_path / "new" / "run", lambda: Strict(observations, actions))
    assert not list(tmp_path.iterdir())


def test_observations_that_do_not_fill_their_space_are_refused(tmp_path):
    def env():
        return gym.wrappers.TransformObservation(Strict(VECTOR, VECTOR), lambda seen: seen[:2], VECTOR)

    with pytest.raises(InputError, match="observations of 2 numbers, but its observation_space holds 3"):
        train(tmp_path, env)


@given(st.floats(-1e3, 1e3, width=32), st.floats(1, 1e3, width=32), st.floats(-1, 1, width=32))
def test_an_action_box_maps_onto_the_unit_box_and_back(low, width, unit):
    converter = Spaces(VECTOR, spaces.Box(np.float32([low]), np.float32([low + width])))
    action = converter.decode(np.float32([unit]))
    assert converter.action.contains(action)
    assert_allclose(action, low + width * (unit + 1) / 2, atol=1e-3)
    assert_allclose(converter.encode(action), unit, atol=1e-3)


def test_each_whole_number_of_an_integer_box_can_be_chosen():
    converter = Spaces(VECTOR, spaces.Box(0, 2, (1,), np.int64))
    assert converter.decode(np.float32([[-0.9], [-0.1], [0.9]])).ravel().tolist() == [0, 1, 2]


def test_only_an_environment_without_a_time_limit_is_given_one():
    assert time_limit(usable(Strict(VECTOR, VECTOR))) == 1000
    assert time_limit(make_env("Pendulum-v1")) == 200
    assert time_limit(make_env("Pendulum-v1", {"max_episode_steps": 7})) == 7


@pytest.mark.parametrize("limits", [(5, 9), (9, 5), (9, 5, 7)])
def test_of_nested_time_limits_the_one_that_ends_the_episode_counts(limits):
    env = gym.make("Pendulum-v1")
    for limit in limits:
        env = gym.wrappers.ClipReward(gym.wrappers.TimeLimit(env, limit), -1, 1)
    env.reset(seed=0)
    assert time_limit(env) == next(step for step in range(1, 200) if env.step(np.zeros(1))[3])


def test_a_fault_in_the_users_module_is_named_with_its_line(tmp_path, monkeypatch):
    (tmp_path / "faulty.py").write_text("import gymnasium\nundefined\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"NameError.*faulty\.py, line 2"):
        make_env("faulty:Task-v0")
