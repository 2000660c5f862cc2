import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import mlirl
from benchmarks.deep_against_exact import ENV_ID, against_exact
from mlirl.irl.terms import Likelihood


def test_the_grid_passes_gymnasiums_checker_and_slips_as_stated():
    grid = gym.make(ENV_ID).unwrapped
    check_env(grid, skip_render_check=True)
    # Right from the top left corner: 0.8 + 0.05 arrives, up and left hit the wall, and down slips.
    np.testing.assert_allclose(grid.transitions[0, 1, [1, 0, 6]], [0.85, 0.1, 0.05])
    assert (grid.rewards[17, 0], grid.rewards[7, 0], grid.rewards[0, 0]) == (1, -1, 0)


@pytest.fixture
def sampled(monkeypatch):
    """Save the sampled gradient's estimate, as a run does where it cannot list the states."""
    monkeypatch.setattr("mlirl.irl.ml_irl.rule.is_listed", lambda _: False)


def quick(recipe, folder, exact=False):
    recipe.policy.width, recipe.policy.utd_ratio, recipe.policy.learning_rate = 32, 0.1, 0.01
    recipe.improvement_steps = recipe.policy.burst = 20
    recipe.policy.random_steps = 400
    return against_exact(100, recipe, folder, 2400, mlirl.Compute(compile=False), exact)


def test_the_saved_reward_is_as_near_the_truth_as_the_exact_estimators(tmp_path):
    shares = quick(mlirl.Recipe(), tmp_path, exact=True)
    assert shares.correlation > shares.exact_correlation - 0.05 and shares.value > 0.8


@pytest.mark.usefixtures("sampled")
def test_the_exact_policy_of_a_deep_reward_closes_most_of_the_gap(tmp_path):
    assert quick(mlirl.Recipe(), tmp_path).value > 0.8


@pytest.mark.usefixtures("sampled")
@pytest.mark.parametrize("factor", [0, -1])
def test_it_does_not_if_the_likelihoods_gradient_is_removed_or_flipped(factor, monkeypatch, tmp_path):
    loss = Likelihood.loss
    monkeypatch.setattr(Likelihood, "loss", lambda *given: factor * loss(*given))
    assert quick(mlirl.Recipe(), tmp_path).value < 0.5
