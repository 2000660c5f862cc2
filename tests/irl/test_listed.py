import gymnasium as gym
import numpy as np
import pytest
from scipy.special import softmax

from mlirl._core.spaces import Spaces
from mlirl._core.transitions import Transitions
from mlirl.irl.ml_irl.listed import exact_estimate
from mlirl.rewards import Reward
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.replay import Replay
from tests.irl.tiny_runs import broken_train, learned, random_episodes, tiny_train

SPACES, GAMMA = Spaces(gym.spaces.Discrete(2), gym.spaces.Discrete(3)), 0.9


def in_the_first_state(counts, ending_action=None):
    """So many of each action. All stay there, unless they terminate."""
    actions = np.repeat(np.arange(3), counts)
    states = np.tile([1.0, 0.0], (len(actions), 1))
    rows = Transitions(states, SPACES.encode(actions), states, actions == ending_action)
    return Replay.holding(SPACES, rows)


def fitted(expert, agent, actions):
    sampled = RewardNetwork(SPACES, GAMMA, model="neural", actions=actions, width=4, activation="elu")
    sampled.set_scales(np.array([0.7, 0.3]), np.array([0.4, 0.2]))
    return Reward(exact_estimate(sampled, expert, agent))([0, 0, 0], [0, 1, 2])


def test_actions_that_lead_to_one_place_are_paid_their_log_odds():
    rewards = fitted(in_the_first_state([6000, 3000, 1000]), in_the_first_state([1, 1, 1]), actions=True)
    np.testing.assert_allclose(softmax(rewards), [0.6, 0.3, 0.1], atol=1e-3)


@pytest.mark.parametrize("masked", [False, True])
def test_the_chance_of_stopping_gives_the_pay_for_going_on(masked):
    """Stopping has the chance p = exp(r - V), and each of k other actions exp(gamma V) times that."""
    expert, agent = in_the_first_state([200, 800, 0], 0), in_the_first_state([1, 1, 0], 0)
    if masked:
        agent.masks = np.tile([False, False, True], (2, 2, 1))
    value = np.log(0.8 / (1 if masked else 2) / 0.2) / GAMMA
    np.testing.assert_allclose(fitted(expert, agent, actions=False), value + np.log(0.2), atol=2e-3)


def test_a_resumed_run_saves_the_same_exact_estimate(monkeypatch, tmp_path):
    lake, demos = "FrozenLake-v1", random_episodes("FrozenLake-v1", 5)
    whole = tiny_train(lake, demos, tmp_path / "whole")
    resumed = broken_train(monkeypatch, 2, lake, demos, tmp_path / "broken")
    np.testing.assert_array_equal(learned(resumed), learned(whole))
