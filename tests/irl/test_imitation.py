import numpy as np
import pytest

import mlirl
from mlirl._core.spaces import Spaces, make_env
from mlirl.demos import record
from mlirl.evaluation.scoring import RandomPolicy
from mlirl.irl.method import Context
from mlirl.irl.ml_irl.rule import MlIrl
from mlirl.sac.agent import Agent
from mlirl.settings import Compute, Experiment, RewardForm
from tests.irl.test_learning import Driver, cart
from tests.irl.tiny_runs import broken_train, learned, random_episodes, states_only, tiny_recipe, tiny_train


def test_missing_actions_are_recovered_from_the_agents_own_steps():
    env = make_env("Pendulum-v1")
    spaces = Spaces.of(env)
    demos = record(RandomPolicy(spaces), env, 2, 0)
    blind = states_only(demos)
    experiment = Experiment(reward=RewardForm(actions=False), compute=Compute(compile=False))
    experiment.recipe.policy.random_steps = 4000
    method = MlIrl(Context(experiment, spaces, np.random.default_rng(0), lambda: env, blind))
    for _ in range(8):
        method.learner.gather(500)
    guessed = spaces.decode(method.demos[method.demos.latest()].actions)
    torques = np.concatenate([episode.actions for episode in demos.episodes])
    # The torques are uniform in [-2, 2], so guessing 0 would miss by 1 on average.
    assert np.abs(guessed - torques).mean() < 0.25


@pytest.mark.parametrize(("recorded", "weight"), [(True, 300), (False, 45)])
def test_only_inferred_actions_are_cloned_with_less_weight(recorded, weight, tmp_path, monkeypatch):
    weights = []
    monkeypatch.setattr(Agent, "train", lambda self, rows, rewards, cloning, *_: weights.append(cloning))
    demos, recipe = random_episodes("Pendulum-v1", 2), tiny_recipe()
    recipe.policy.cloning = 300.0
    tiny_train("Pendulum-v1", demos if recorded else states_only(demos), tmp_path, recipe=recipe)
    assert (weights[0].mean(), weights[-1].mean()) == pytest.approx((0, weight))


def stuck_actor():
    """An actor that never learns, in a run that is long enough for the trial."""
    recipe = tiny_recipe()
    recipe.policy.learning_rate, recipe.policy.random_steps, recipe.policy.utd_ratio = 0.02, 1000, 1e-9
    recipe.improvement_steps, recipe.policy.burst, recipe.reward.learning_rate = 100, 100, 0.03
    return {"recipe": recipe, "steps": 4000, "reward": "state_only", "env_kwargs": None}


def test_the_clone_is_kept_where_the_learned_reward_prefers_it_to_the_actor(tmp_path):
    options = stuck_actor() | {
        "compute": Compute(compile=False),
        "watch": mlirl.Watch(plots=False, curve_points=0),
    }
    result = mlirl.train(cart, record(Driver(), cart(), 3, 0), folder=tmp_path, **options).result
    assert (
        min(result["policy_trial"][name] for name in ("clone", "robust_clone"))
        > result["policy_trial"]["actor"]
    )
    assert result["normalized_score"] > 0.9 and result["env_steps"] == 4000


def test_the_actor_is_kept_where_the_reward_prefers_it_and_a_run_resumes_within_the_trial(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("mlirl.irl.imitation.TRIAL_SHARE", 0.25)
    monkeypatch.setattr("mlirl.irl.imitation.FEWEST_TRIAL_STEPS", 0)
    monkeypatch.setattr("mlirl.irl.imitation.Imitator.trial", lambda *_: {"clone": 0.0, "actor": 1.0})
    demos, actors = random_episodes("Pendulum-v1", 2), []
    whole = tiny_train(
        "Pendulum-v1", demos, tmp_path / "a", steps=160, callbacks=lambda now: actors.append(now.policy())
    )
    np.testing.assert_equal(whole.policy().arrays(), actors[-1].arrays())
    resumed = broken_train(monkeypatch, 6, "Pendulum-v1", demos, tmp_path / "b", steps=160)
    np.testing.assert_equal(learned(resumed), learned(whole))
