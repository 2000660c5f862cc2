import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlirl
from mlirl._core.spaces import Spaces
from mlirl.demos import Demonstrations, Episode
from mlirl.irl.potential import fit_potential, path_shares
from mlirl.rewards import LearnedReward, Reward
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.replay import Replay
from tests.runs.toys import slider, train
from tests.test_saved_formats import SAMPLES

SPACES = Spaces(gym.spaces.Box(-9, 9, (3,)), gym.spaces.Box(-1, 1, (1,)))


def test_a_pause_adds_nothing_to_the_share_of_the_path():
    shares = path_shares(np.array([1.0, 0, 3, 2, 2]), np.array([0, 1, 2, 0, 1]))
    np.testing.assert_allclose(shares, [0.25, 0.25, 1, 0.5, 1])


def fetching(rng, steps=40):
    """Hand, block and tilt. The hand goes to a block that lies anywhere, and carries it to 2."""
    block, way = rng.uniform(-1, 1), np.linspace(0, 2, steps)
    hand = np.interp(way, [0, 1, 2], [-3, block, 2])
    return np.column_stack([hand, np.interp(way, [1, 2], [block, 2]), rng.normal(0, 0.001, steps)])


# The hand pushes the block a little, loses it, and wanders beside it until the time is up.
FUMBLED = np.column_stack(
    [np.r_[np.linspace(-3, 0, 10), np.sin(np.arange(90)) / 9], np.linspace(0, 0.1, 100), np.zeros(100)]
)


def fitted(seed, scale=1.0, failures=0):
    rng = np.random.default_rng(seed)
    estimate = RewardNetwork(SPACES, 0.99, model="linear", actions=False, width=1, activation="relu")
    estimate.first_weight.data[0, 1] = 1 / scale  # It reads only where the block is.
    lost = [
        np.column_stack([rng.uniform(-3, 2, 40), np.full(40, at), rng.normal(size=40)]) for at in (-1, 0, 1)
    ]
    expert, agent = (
        Replay.of(Demonstrations([Episode(np.float32(scale * path)) for path in paths]), SPACES)
        for paths in ([fetching(rng) for _ in range(20)] + [FUMBLED] * failures, lost)
    )
    return Reward(estimate).with_potential(fit_potential(estimate, expert, agent))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.floats(-0.9, 0.9))
def test_the_potential_rises_to_a_block_in_a_new_place_and_then_with_it(seed, block):
    way = [[-3, block, 0], [block / 2 - 1.5, block, 0], [block, block, 0], [1.2, 1.2, 0], [2, 2, 0]]
    reward = fitted(seed)
    assert (np.diff(reward.potential(way)) > 0).all()
    assert reward.potential([2, block, 0]) < reward.potential(way[2])  # The hand has left the block behind.


def test_a_failed_demonstration_does_not_pass_for_the_goal():
    states = [[0, 0.1, 0], [1, 1, 0], [2, 2, 0]]
    np.testing.assert_allclose(fitted(0, failures=2).progress(states), fitted(0).progress(states), atol=0.08)


def test_progress_follows_the_way_among_many_inputs_that_wander():
    rng, way = np.random.default_rng(0), np.linspace(0, 1, 100)
    spaces = Spaces(gym.spaces.Box(-9, 9, (21,)), SPACES.action)
    estimate = RewardNetwork(spaces, 0.99, model="linear", actions=False, width=1, activation="relu")
    estimate.first_weight.data[0, 0] = 1

    def episode(door, fidgeting):
        fingers = rng.normal(size=20) + np.cumsum(rng.normal(0, fidgeting, (100, 20)), 0)
        return Episode(np.float32(np.column_stack([door, fingers])))

    expert = [episode(way * rng.uniform(0.7, 1.3), 0.01) for _ in range(60)]
    agent = [episode(0 * way, 0.2) for _ in range(20)]
    sides = (Replay.of(Demonstrations(side), spaces) for side in (expert, agent))
    progress = fit_potential(estimate, *sides).progress(np.column_stack([[0, 0.5, 1], np.zeros((3, 20))]))
    np.testing.assert_allclose(progress, [0, 0.5, 1], atol=0.15)


def test_what_only_the_agent_upsets_costs_nothing():
    upright, tilted = fitted(0).potential([[1, 1, 0], [1, 1, 1]])
    assert tilted == upright


def test_the_potential_does_not_depend_on_units_and_survives_its_file(tmp_path):
    states = np.random.default_rng(0).uniform(-2, 2, (20, 3))
    fitted(0, 1000.0).save(tmp_path / "reward.npz")
    found = mlirl.load_reward(tmp_path).potential(1000 * states)
    np.testing.assert_allclose(found, fitted(0).potential(states), rtol=1e-3, atol=0.01)


def test_the_wrapper_adds_a_shaping_that_sums_to_the_first_potential_whatever_the_agent_does(tmp_path):
    reward = train(tmp_path).reward()
    env, plain = LearnedReward(slider(push=0.5), tmp_path), reward.with_potential(None)
    for action in (np.float32([1]), np.float32([-0.4])):
        first = seen = env.reset(seed=0)[0]
        extras, terminated = [], False
        while not terminated:
            before, (seen, paid, terminated, _, _) = seen, env.step(action)
            extras.append(paid - plain(before, action) - terminated * plain.ending(seen))
        assert 0.99 ** np.arange(len(extras)) @ extras == pytest.approx(-reward.potential(first), abs=1e-3)
    assert abs(reward.potential(first)) > 0.1 and plain.potential(first) == 0


def test_a_run_has_the_same_estimate_with_its_shaping_and_without(tmp_path):
    seen = []
    train(tmp_path, callbacks=lambda progress: seen.append(progress.reward()([0.2, 0.04], [0.5])))
    assert mlirl.load_reward(tmp_path)([0.2, 0.04], [0.5]) == seen[-1]


@pytest.mark.parametrize(
    ("version", "expected"),
    [(7, [-33.669, 36.651, 187.581]), (8, [-21.839, 12.792, 192.155]), (9, [-27.145, 25.398, 197.398])],
)
def test_a_saved_potential_means_what_it_did(version, expected):
    reward = mlirl.load_reward(SAMPLES / f"shaped-reward-v{version}.npz")
    np.testing.assert_allclose(reward.potential([[-3, 0, 0], [0, 0, 0], [2, 2, 0]]), expected, atol=0.01)


def gait(speed, sway, drift, unit=1.0):
    """Posture, speed and a joint. The expert's posture sways about 1, and chance holds one for a while."""
    estimate = RewardNetwork(SPACES, 0.99, model="linear", actions=False, width=1, activation="relu")
    estimate.first_weight.data[0, 0] = 1
    times = np.arange(1000.0)
    shown = np.column_stack([1 + sway * np.sin(times), unit * (speed + np.cos(times)), np.cos(2 * times)])
    random = np.column_stack([np.where(times < 500, -drift, drift), unit * np.cos(times), np.sin(3 * times)])
    expert, agent = (
        Replay.of(Demonstrations([Episode(np.float32(path))]), SPACES) for path in (shown, random)
    )
    return Reward(estimate).with_potential(fit_potential(estimate, expert, agent))


@pytest.mark.parametrize("unit", [1.0, 100.0])
def test_a_gaits_potential_rises_with_speed_up_to_the_experts_whatever_the_posture(unit, tmp_path):
    gait(speed=4, sway=0.1, drift=0.8, unit=unit).save(tmp_path / "reward.npz")
    reward = mlirl.load_reward(tmp_path / "reward.npz")
    assert reward.has_ramp and not fitted(0).has_ramp
    for posture in (-1, 1):
        states = [[posture, unit * speed, 0] for speed in (-2, 1, 2, 4, 8)]
        # The ramp's foot is soft.
        np.testing.assert_allclose(reward.progress(states), [0, 0.25, 0.5, 1, 1], atol=0.03)
        # The expert is paid 1 more a step, which is 100 in returns.
        np.testing.assert_allclose(reward.potential(states), [0, 25, 50, 100, 100], atol=3)


def test_a_gait_whose_means_are_within_its_own_wavering_gets_no_potential():
    assert not gait(speed=0, sway=2.1, drift=0.2).has_potential


def test_moving_what_chance_leaves_alone_is_more_of_the_way_than_reaching_for_it():
    # The hand covers 3 to the block and 2 with it. The lost agent's hand moves as much, and its block never.
    reach, rest = np.diff(fitted(0).progress([[-3, 0, 0], [0, 0, 0], [2, 2, 0]]))
    assert rest > 1.5 * reach > 0


def test_a_state_that_the_estimate_overrates_is_no_success_far_from_the_demonstrations():
    # The estimate pays ever more for the block beyond 2, where no expert took it.
    reward = fitted(0)
    only_success = reward.with_potential(reward._potential._replace(weights=np.array([0, 0, 1.0])))
    goal, beyond = only_success.potential([[2, 2, 0], [6, 6, 0]])
    assert goal == 1 and beyond < 0.2 and reward([6, 6, 0]) > reward([2, 2, 0])
