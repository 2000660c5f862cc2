import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlirl.sac.learner import RewardScale


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 20), st.floats(-5, 5), st.floats(0.1, 9))
def test_every_ended_episodes_return_moves_alike_however_long_it_lasts(seed, length, centre, unit):
    rewards, discounts = np.random.default_rng(seed).normal(size=length), 0.9 ** np.arange(length)
    paid = RewardScale(centre, unit)(rewards, np.arange(length) == length - 1, 0.9)
    assert discounts @ paid == pytest.approx((discounts @ rewards - centre / (1 - 0.9)) / unit)


@pytest.mark.parametrize(("factor", "offset"), [(1e-4, 0), (1000, -70)])
def test_the_size_and_offset_of_a_reward_without_ends_do_not_matter(factor, offset):
    rewards, ended = np.random.default_rng(0).normal(size=50), np.zeros(50)
    plain, moved = (
        RewardScale.of(given, ended, ended == 0, 0.99)(given, ended, 0.99)
        for given in (rewards, factor * rewards + offset)
    )
    np.testing.assert_allclose(moved, plain)
    assert np.abs(plain).mean() == pytest.approx(0.5)


@pytest.mark.parametrize("constant", [0.0, -1.0, 0.1])
def test_a_constant_reward_is_not_magnified(constant):
    rewards, ended = np.full(50, constant, np.float32), np.zeros(50, np.float32)
    assert np.abs(RewardScale.of(rewards, ended, ended == 0, 0.99)(rewards, ended, 0.99)).max() < 1e-5
