import gymnasium as gym
import numpy as np
import pytest

import mlirl
from mlirl._core.spaces import Spaces
from mlirl.irl.method import Context
from mlirl.irl.retrain import Retraining
from mlirl.runs.checkpoint import load_checkpoint, save_checkpoint
from mlirl.settings import Compute, Experiment, Recipe, Retrain
from tests.irl.tiny_runs import random_episodes, states_only, tiny_recipe, tiny_train


class Upright:
    """The cosine is the estimate, and ten times the speed is the potential."""

    has_potential, has_ramp = True, False

    def __call__(self, observations, actions):
        return observations[:, 0]

    def ending(self, observations):
        return 0.0

    def potential(self, observations):
        return 10 * observations[:, 2]


def retraining(steps=240, **options):
    env, recipe = gym.make("Pendulum-v1"), tiny_recipe(Recipe.unaided())
    recipe.policy.initial_gamma = 0.5
    experiment = Experiment(
        algo=Retrain(**options), recipe=recipe, steps=steps, gamma=0.9, compute=Compute(compile=False)
    )
    demos = random_episodes("Pendulum-v1", 2)
    return Retraining(
        Context(experiment, Spaces.of(env), np.random.default_rng(0), lambda: env, demos, Upright())
    )


def until(method, steps):
    while method.steps < steps:
        method.advance()
    return method


@pytest.mark.parametrize(
    ("steps", "shaping", "weight"),
    [(120, True, 0.5 / 5 ** (120 / 190) ** 3 - 0.1), (80, False, 0), (200, True, 0)],
)
def test_the_potential_stands_for_what_the_discount_leaves_out_until_none_is(steps, shaping, weight):
    # The horizon grows from 2 to 10, by the cube of the share of the first 190 steps.
    learner = until(retraining(200, shaping=shaping), steps).learner
    rows = learner.replay[learner.replay.latest()]
    expected = rows.observations[:, 0] + weight * 10 * rows.next_observations[:, 2]
    np.testing.assert_allclose(
        learner.score(learner.replay, None, learner.replay.latest()), expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("steps", "shaping", "horizon"), [(80, True, 2 * 5**0.8), (80, False, 2 * 5**0.5), (160, True, 10)]
)
def test_a_gaits_horizon_starts_three_fifths_grown(steps, shaping, horizon, monkeypatch):
    monkeypatch.setattr(Upright, "has_ramp", True)
    learner = until(retraining(200, shaping=shaping), steps).learner
    assert 1 / (1 - learner.agent.gamma) == pytest.approx(horizon)


@pytest.mark.parametrize(("replay_demos", "shown"), [(False, 0), (True, 2)])
def test_the_demonstrations_reach_a_new_agents_batches_only_if_asked(replay_demos, shown):
    learner = until(retraining(replay_demos=replay_demos), 40).learner
    states = np.concatenate([episode.observations for episode in random_episodes("Pendulum-v1", 2).episodes])
    rows, _ = learner.draw_scored(None, 3)
    assert np.isin(rows[..., 2], states[:, 2]).sum(1).tolist() == [shown] * 3 and not learner.cloning


def test_a_retraining_resumes_exactly(tmp_path):
    whole, resumed, broken = until(retraining(), 240), retraining(), until(retraining(), 100)
    save_checkpoint(tmp_path / "checkpoint.npz", broken.state())
    resumed.restore(load_checkpoint(tmp_path / "checkpoint.npz"))
    resumed.learner.agent.rng.bit_generator.state = broken.learner.agent.rng.bit_generator.state
    np.testing.assert_equal(until(resumed, 240).policy().arrays(), whole.policy().arrays())


def test_replaying_demonstrations_needs_their_actions(tmp_path):
    demos, options = random_episodes("Pendulum-v1", 2), {"steps": 40, "recipe": tiny_recipe(Recipe.unaided())}
    run = tiny_train("Pendulum-v1", demos, tmp_path / "a")
    assert mlirl.retrain(run, replay_demos=True, **options).result["env_steps"] == 40
    blind = tiny_train("Pendulum-v1", states_only(demos), tmp_path / "b")
    with pytest.raises(mlirl.InputError, match="with actions"):
        mlirl.retrain(blind, replay_demos=True, **options)
