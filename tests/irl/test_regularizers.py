"""Each term of the default recipe, on rows whose right answer is plain."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

import mlirl
from mlirl._core.spaces import Spaces
from mlirl.demos import Demonstrations, Episode
from mlirl.irl.alternation import regularizers
from mlirl.irl.reward_step import RewardStep
from mlirl.irl.terms import Comparison, IdleStarts, InputScales, Likelihood, Sample, beyond_chance
from mlirl.rewards import LearnedReward, Reward, VecLearnedReward
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.replay import Replay, Transitions
from mlirl.settings import PolicySettings, Recipe, RewardForm, RewardSettings

SPACES = Spaces(gym.spaces.Box(-9, 9, (2,)), gym.spaces.Box(-1, 1, (1,)))
BARE = RewardSettings(match_exogenous=False, width=16, batch_size=32)


def fitted(shown, own, steps=120, ends=False, **changes):
    """The reward after some steps between two fixed sets of episodes."""
    expert, agent = (
        Replay.of(Demonstrations(tuple(Episode(np.float32(path), terminated=ends) for path in side)), SPACES)
        for side in (shown, own)
    )
    rng, settings = np.random.default_rng(0), replace(BARE, **changes)
    observations, form = expert.split(expert.rows).observations, RewardForm(actions=False)
    network = RewardNetwork.initial(SPACES, 0.9, form, settings, observations, rng, expert_ends=ends)
    recipe = Recipe(policy=PolicySettings(random_steps=0), reward=settings)
    step = RewardStep(Likelihood(network), regularizers(network, recipe, rng), settings, rng, lambda: 0.0)
    for _ in range(steps):
        step.step(expert, agent)
    return Reward(network)


@pytest.mark.parametrize(("same", "known_by_its_goal"), [(False, True), (True, False)])
def test_an_expert_is_not_known_by_the_goal_that_it_was_given(same, known_by_its_goal):
    places = np.linspace(0, 1, 30)
    shown, own = ([np.column_stack([places, np.full(30, goal)])] for goal in (1, -1))
    at_its_goal, at_another = fitted(shown, own, match_exogenous=same)([[0.5, 1], [0.5, -1]])
    assert (at_its_goal > at_another + 1) == known_by_its_goal


@pytest.fixture(scope="module")
def lander():
    """Height and speed. Every episode ends on the ground: the expert's at rest, and most others at speed."""
    rng = np.random.default_rng(0)

    def descent(last_speed):
        return np.linspace([1, -0.5], [rng.normal(0, 0.01), last_speed], 10)

    own = [descent(speed) for speed in (0, 0, 0, *rng.uniform(-2, -0.2, 17))]
    return fitted([descent(0) for _ in range(20)], own, 200, ends=True)


def test_ends_are_worth_less_the_harder_they_are_and_a_crash_less_than_flying_on(lander):
    flying_on = 9 * lander([0.1, -0.05])  # at a discount of 0.9
    landing, hard, crash = lander.ending([[0, 0], [0, -0.3], [0, -1.5]])
    assert landing > hard > crash and landing > flying_on > crash


def test_the_ending_is_saved_and_is_paid_at_a_termination_alone(lander, tmp_path):
    class Touchdown(gym.Env):
        observation_space, action_space = SPACES.observation, SPACES.action

        def reset(self, *, seed=None, options=None):
            return np.float32([0.1, -0.05]), {}

        def step(self, action):
            return np.float32([0, 0]), 0.0, bool(action[0] > 0), bool(action[0] <= 0), {}

    lander.save(tmp_path / "reward.npz")
    env = LearnedReward(Touchdown(), mlirl.load_reward(tmp_path))
    ended, timed_out = (env.reset() and env.step(np.float32([action]))[1] for action in (1, -1))
    assert timed_out == pytest.approx(lander([0.1, -0.05]))
    assert ended - timed_out == pytest.approx(lander.ending([0, 0]), rel=1e-5) and ended > timed_out
    both = VecLearnedReward(DummyVecEnv([Touchdown] * 2), lander)
    both.reset()
    np.testing.assert_allclose(both.step(np.float32([[1], [-1]]))[1], [ended, timed_out], rtol=1e-5)


def test_an_end_must_hit_its_own_goal_though_the_experts_ends_lie_far_apart():
    rng = np.random.default_rng(0)

    def flights(count, miss):
        goals = rng.uniform(-2, 2, count)
        return [np.linspace([0, goal], [goal + miss * rng.normal(), goal], 10) for goal in goals]

    reward = fitted(flights(20, 0.02), flights(200, 1.0), 200, ends=True)
    goals = np.linspace(-1.5, 1.5, 7)
    hit, near, far = (reward.ending(np.column_stack([goals + miss, goals])).mean() for miss in (0, 0.5, 2))
    assert hit - near > 0.3 * (hit - far) > 0


def test_the_gradient_penalty_leans_on_the_better_of_two_clues():
    rng = np.random.default_rng(0)
    shown, own = ([rng.normal(centre, 1, (500, 2))] for centre in ([3, 1.5], [0, 0]))
    reward = fitted(shown, own, 200, gradient_penalty=2.5, batch_size=128)
    low, first, second = reward([[1, 0.25], [2, 0.25], [1, 1.25]])
    # The log of the densities' ratio has a half.
    assert (second - low) / (first - low) < 0.25


def test_steps_far_from_the_experts_sink_to_a_floor_and_no_further():
    shown, own = [np.zeros((30, 2))], [np.full((30, 2), 8.0)]
    network = fitted(shown, own, 300, gradient_penalty=0.0)._network
    # Far below 0, 1 - 0.8 of the push is left, against the square's (1 - 0.8) r / 4.
    assert network.outputs(np.float32([[8, 8]]), None).item() == pytest.approx(-4, abs=0.2)


@pytest.mark.parametrize(("ends", "steeper"), [(False, True), (True, False)])
def test_few_inputs_allow_a_steeper_reward_unless_the_expert_hurries_to_an_end(ends, steeper, monkeypatch):
    def gap():
        reward = fitted(
            [np.zeros((30, 2))], [np.ones((30, 2))], 60, ends, normalize=False, gradient_penalty=1.0
        )
        return reward([0, 0]) - reward([1, 1])

    light = gap()
    monkeypatch.setattr("mlirl.irl.terms.FEW_INPUTS", 1)
    assert (light > 2 * gap()) == steeper


@pytest.mark.parametrize(("few_inputs", "steep"), [(1, False), (2, True)])
def test_with_few_inputs_the_reward_is_steep_across_a_relation_that_the_expert_keeps(
    few_inputs, steep, monkeypatch
):
    monkeypatch.setattr("mlirl.irl.terms.FEW_INPUTS", few_inputs)
    rng = np.random.default_rng(0)
    goals = rng.normal(size=500)
    shown, own = ([np.column_stack([goals + miss * rng.normal(size=500), goals])] for miss in (0.05, 0.5))
    on, off = fitted(shown, own, 400, gradient_penalty=0.05)([[0, 0], [0.5, 0]])
    assert (on > off + 1) == steep


def test_of_two_equal_gaps_only_the_one_that_chance_does_not_close_is_kept_for_transfer():
    # Both gaps are 1. The agent's mean drifts by 0.1 on the first input, and by 1 on the second.
    random = np.repeat([[0.1, 1.0], [-0.1, -1.0]], 100, 0)
    assert beyond_chance(np.ones((1, 2)), random, np.ones(2)).tolist() == [True, False]


@pytest.mark.parametrize(("slope", "penalty"), [(1, 0), (-1, 0.1 * 2)])
def test_a_start_is_penalised_only_by_what_it_pays_above_the_experts_mean(slope, penalty):
    path = np.float32([[place, 0] for place in range(6)])  # Its five steps leave 0 to 4, with a mean of 2.
    expert = Replay.of(Demonstrations((Episode(path),)), SPACES)
    network = RewardNetwork(SPACES, 0.9, model="linear", actions=False, width=1, activation="relu")
    network.first_weight.data[0, 0] = slope
    rows = expert.split(expert.rows)
    sample = Sample(rows, network.inputs(rows.observations, None), 0.0)
    term, rewards = IdleStarts(network, np.random.default_rng(0)), network(sample.inputs)
    term.look(expert, expert)
    loss = term.loss(Comparison(sample, sample, rewards, rewards, network.absorbing))
    assert loss.item() == pytest.approx(penalty)


def test_a_scale_grows_when_the_agent_first_moves_an_input_and_never_shrinks():
    rng = np.random.default_rng(0)

    def steps(*deviations):
        seen = rng.normal(0, deviations, (2000, 2))
        return Transitions(seen, np.zeros((2000, 1)), seen, np.zeros(2000))

    network = RewardNetwork(SPACES, 0.9, model="linear", actions=False, width=1, activation="relu")
    term, expert, agent = (
        InputScales(network, 2000),
        Replay.holding(SPACES, steps(1, 1e-7)),
        Replay(SPACES, 4000),
    )
    agent.extend(steps(1, 1e-7))
    term.look(expert, agent)
    first = network.scale.tolist()
    assert first == pytest.approx([1, 1e-7], rel=0.1)
    agent.extend(steps(0.01, 1))
    term.look(expert, agent)
    assert network.scale[0] == first[0] and 0.5 < network.scale[1] < 1
