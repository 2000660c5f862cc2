import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import mlirl
from mlirl._core.spaces import Spaces
from mlirl.demos import Demonstrations, Episode
from mlirl.irl.method import Context
from mlirl.irl.offline.adoption import Adoption
from mlirl.irl.offline.imagination import Imagination
from mlirl.irl.offline.logged import RecordedSpaces
from mlirl.irl.offline.rule import ModelBasedMlIrl
from mlirl.irl.offline.world_model import WorldModel
from mlirl.sac.replay import Replay, Transitions
from mlirl.settings import Experiment, OfflineMlIrl
from tests.irl.tiny_runs import broken_train, learned, random_episodes, tiny_recipe, tiny_train
from tests.runs import commands

SMALL = OfflineMlIrl(members=2, model_width=8, model_steps=10)
LINE = Spaces(gym.spaces.Box(-9, 9, (1,)), gym.spaces.Box(-1, 1, (1,)))


def offline(folder, env=None, task="Pendulum-v1", **options):
    options = {"algo": SMALL, "transitions": random_episodes(task, 5, 100)} | options
    return tiny_train(env, random_episodes(task, 2), folder, **options)


@pytest.fixture(scope="module")
def line_model():
    """s' = s + a / 2 + noise of deviation 0.05, seen for a < 0.2 only. The episode ends where s > 0.7."""
    rng = np.random.default_rng(0)
    states, actions = rng.uniform(-1, 1, (4000, 1)), rng.uniform(-1, 0.2, (4000, 1))
    data = Replay(LINE, 4000)
    following = states + actions / 2 + rng.normal(0, 0.05, states.shape)
    data.extend(Transitions(states, actions, following, states[:, 0] > 0.7))
    model = WorldModel(data, 3, 32, 600, rng)
    model.fit(600)
    return model


def predicted(model, state, action):
    return model.predict(np.full((1000, 1), state, np.float32), np.full((1000, 1), action, np.float32))


def test_the_model_recovers_the_mean_the_noise_and_the_ends(line_model):
    inside, beyond = predicted(line_model, 0.1, -0.6), predicted(line_model, 0.95, -0.6)
    assert inside.next_observations.mean() == pytest.approx(-0.2, abs=0.02)
    assert inside.next_observations.std() == pytest.approx(0.05, rel=0.25)
    assert inside.terminated.mean() < 0.01 and beyond.terminated.mean() > 0.95


def test_the_held_out_error_is_the_noise_that_no_model_can_explain(line_model):
    report = line_model.report()
    assert report["error_by_observation"] == pytest.approx([0.05], rel=0.2)
    assert report["error"] == pytest.approx(0.05 / np.hypot(0.05, 0.6 / np.sqrt(12)), rel=0.2)
    assert not set(line_model.held_out) & {*line_model.training, *line_model.choosing}


def test_the_model_is_less_sure_away_from_its_data(line_model):
    assert predicted(line_model, -4, 1).uncertainty[0] > 1.5 * predicted(line_model, 0, -0.4).uncertainty[0]


@pytest.mark.parametrize("rollout_steps", [1, 3, 20])
def test_rollouts_cover_every_demonstrated_step_equally(line_model, rollout_steps):
    demos = Demonstrations([Episode(np.arange(6.0)[:, None]), Episode(np.arange(5.0, 8.0)[:, None])])
    imagination, visits = (
        Imagination(line_model, demos, OfflineMlIrl(rollout_steps=rollout_steps)),
        np.zeros(8),
    )
    for _ in range(5000):
        (start,), steps = imagination.demonstrated_start()
        visits[int(start) : int(start) + steps] += 1
    assert visits / visits.sum() == pytest.approx([1 / 7] * 7 + [0], abs=0.02)


def test_an_input_that_no_step_changes_is_kept_exactly_and_an_untrained_agent_starts_where_the_log_does():
    rng, spaces = np.random.default_rng(0), Spaces(gym.spaces.Box(-9, 9, (2,)), LINE.action)
    walks = [Episode(np.c_[np.arange(9.0), np.full(9, goal)], np.zeros((8, 1))) for goal in (0.1, 0.2, 0.3)]
    model = WorldModel(Replay.of(Demonstrations(walks), spaces), 2, 8, 1, rng)
    imagination = Imagination(model, Demonstrations(walks[:1]), OfflineMlIrl(rollout_steps=1))
    rows = model.data.split(imagination.roll(lambda at: 0 * at[:, :1], 30, untrained=True)[0][:, 0])
    np.testing.assert_array_equal(rows.next_observations[:, 1], rows.observations[:, 1])
    np.testing.assert_allclose(np.unique(rows.observations, axis=0), [[0, 0.1], [0, 0.2], [0, 0.3]])


def steering(level, rng, skilled=True, steps=40, terminated=False):
    """An episode about `level`, which is what it is paid. A skilled one acts as the expert does."""
    states = level + rng.uniform(-0.1, 0.1, (steps + 1, 1))
    actions = np.sin(20 * states[:-1]) if skilled else rng.uniform(-1, 1, (steps, 1))
    return Episode(states, actions, terminated=terminated)


def adoption_of(logged, rng, share=0.5):
    adoption = Adoption(Demonstrations([steering(1, rng)]), Demonstrations(logged), LINE, 0.9)
    adoption.choose(lambda replay: replay.rows[:, 0], share)
    return adoption


@pytest.mark.parametrize(
    ("levels", "skilled", "share", "adopted"),
    [
        ([0, 1, 0.5, 0.95, 0, 0], True, 0.5, [1, 3]),
        ([0, 1, 0.5, 0.95, 0, 0], True, 0.2, [1]),
        ([0, 1, 0.5, 0.95, 0, 0], False, 0.5, []),  # lucky
        ([0, 0.5, 0.5, 0.4, 0, 0], True, 0.5, []),
    ],
)
def test_only_episodes_that_are_paid_and_act_as_the_expert_s_are_adopted(levels, skilled, share, adopted):
    rng = np.random.default_rng(0)
    adoption = adoption_of([steering(level, rng, skilled, 200) for level in levels], rng, share)
    assert np.flatnonzero(adoption.chosen).tolist() == adopted


def test_an_adopted_episode_loses_the_steps_before_its_fall_and_the_demonstration_keeps_a_quarter():
    rng = np.random.default_rng(0)
    joined = adoption_of(
        [steering(1, rng, steps=250, terminated=True), steering(0, rng, steps=400)], rng
    ).joined()
    assert [(len(e), e.terminated) for e in joined.episodes] == [(40, False), (40, False), (240, False)]


def test_one_endless_recording_is_judged_in_stretches():
    rng = np.random.default_rng(0)
    parts = [steering(level, rng, steps=1000) for level in (0, 1, 0)]
    states = np.concatenate([part.observations[:-1] for part in parts] + [[[0]]])
    adoption = adoption_of([Episode(states, np.concatenate([part.actions for part in parts]))], rng)
    assert adoption.places(chosen=True).tolist() == list(range(1000, 2000))


def test_only_imagined_rows_pay_for_the_model_s_uncertainty():
    class Nothing:
        def score(self, rows):
            return np.zeros_like(rows.terminated)

    recipe = tiny_recipe()
    recipe.policy.n_step, recipe.policy.expert_share = 1, 0.25
    algo = replace(SMALL, penalty=3, logged_share=0.5)
    demos, spaces = random_episodes("Pendulum-v1", 2), Spaces.of(gym.make("Pendulum-v1"))
    experiment = Experiment(algo=algo, recipe=recipe, steps=10)
    method = ModelBasedMlIrl(Context(experiment, spaces, np.random.default_rng(0), None, demos, None, demos))
    method.learner.gather(10)
    rows, rewards = method.learner.draw_scored(Nothing(), 1)
    imagined = method.demos.split(rows[0, 5:])
    unsure = method.model.predict(imagined.observations, imagined.actions).uncertainty
    assert rewards[0] == pytest.approx([0] * 5 + list(-3 * unsure), rel=1e-5)


def test_with_no_environment_it_saves_a_reward_and_a_policy_and_no_scores(tmp_path):
    run = offline(tmp_path)
    assert run.result["env_steps"] == 0 and run.result["model"]["held_out_rows"] == 14
    assert [run.result[key] for key in ("return_mean", "return_std", "normalized_score")] == [None] * 3
    assert mlirl.evaluate(run, "Pendulum-v1", episodes=1)["return_mean"] < 0
    assert mlirl.retrain(run, "Pendulum-v1", steps=20).result["env_steps"] == 20


def test_negated_rewards_give_the_identical_result(tmp_path):
    logged = random_episodes("Pendulum-v1", 5, 100)
    negated = replace(logged, episodes=[replace(e, rewards=-e.rewards) for e in logged.episodes])
    plain = offline(tmp_path / "plain", "Pendulum-v1")
    other = offline(tmp_path / "negated", "Pendulum-v1", transitions=negated)
    np.testing.assert_array_equal(learned(other), learned(plain))
    assert other.result | {"seconds": 0} == plain.result | {"seconds": 0}


def test_an_environment_changes_nothing_that_is_learned(tmp_path):
    alone = offline(tmp_path / "alone", algo=replace(SMALL, action_range=[-2, 2]))
    scored = offline(tmp_path / "scored", "Pendulum-v1")
    np.testing.assert_array_equal(learned(scored), learned(alone))
    assert scored.result["env_steps"] == 0 and scored.result["normalized_score"] is not None


@pytest.mark.parametrize(("task", "checkpoints"), [("Pendulum-v1", 1), ("CartPole-v1", 4)])
def test_resuming_in_the_model_s_fit_or_after_it_is_exact(task, checkpoints, tmp_path, monkeypatch):
    monkeypatch.setattr("mlirl.irl.offline.rule.FIT_STEPS_AN_ITERATION", 5)
    # These logs are all luck, and resuming must also hold once some have been adopted.
    monkeypatch.setattr("mlirl.irl.offline.adoption.LEAST_AGREEMENT", -1)
    monkeypatch.setattr("mlirl.irl.offline.adoption.LEAST_PAY", 0)
    whole = offline(tmp_path / "whole", task=task)
    options = {"algo": SMALL, "transitions": random_episodes(task, 5, 100)}
    resumed = broken_train(
        monkeypatch, checkpoints, None, random_episodes(task, 2), tmp_path / "broken", **options
    )
    np.testing.assert_array_equal(learned(resumed), learned(whole))
    assert resumed.result["adopted_steps"] == whole.result["adopted_steps"] > 0


def test_an_exported_replay_holds_true_steps_and_feeds_an_offline_run(tmp_path):
    demos = random_episodes("CartPole-v1", 2)
    file = tiny_train("CartPole-v1", demos, tmp_path / "online", save_replay=True).folder / "transitions.npz"
    replay = mlirl.load_demonstrations(file)
    assert replay.steps == 80 and replay.return_mean is None and replay.episodes[0].terminated
    env = gym.make("CartPole-v1").unwrapped
    for episode in replay.episodes:
        env.reset()
        env.state = episode.observations[0]
        replayed = [env.step(action)[0] for action in episode.actions]
        np.testing.assert_allclose(replayed, episode.observations[1:], atol=1e-4)
    run = offline(tmp_path / "offline", task="CartPole-v1", transitions=file)
    assert run.policy().spaces.action == gym.spaces.Discrete(2)


@pytest.mark.parametrize(
    ("actions", "action_range", "space"),
    [
        ([[0.5, -3], [1.5, 2]], (), gym.spaces.Box(np.float32([0.5, -3]), np.float32([1.5, 2]))),
        ([1.0, 3.0], (), gym.spaces.Discrete(3, start=1)),
        ([1, 3], (0, 5), gym.spaces.Box(0, 5, (1,))),
        ([0, 1000], (), gym.spaces.Box(0, 1000, (1,))),
    ],
)
def test_the_actions_space_is_what_the_data_span(actions, action_range, space):
    assert (
        RecordedSpaces([Demonstrations([Episode(np.zeros((3, 4)), actions)])], action_range).action_space
        == space
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": Demonstrations([Episode(np.zeros((50, 3)))])}, "has no actions"),
        ({"transitions": Demonstrations([Episode(np.zeros((5, 3)), np.zeros(4))])}, "too few"),
        ({"transitions": Demonstrations([Episode(np.zeros((50, 7)), np.zeros(49))])}, "3 numbers.*7"),
        ({"algo": "gail"}, "needs an environment"),
        ({"algo": "gail", "env": "Pendulum-v1"}, "would not read"),
        ({"save_replay": True}, "no replay"),
        ({"algo": replace(SMALL, action_range=[2, -2])}, "low < high"),
        ({"algo": replace(SMALL, action_range=[-2, 2]), "env": "Pendulum-v1"}, "Leave out"),
    ],
)
def test_unusable_input_is_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(mlirl.InputError, match=message):
        offline(tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_the_command_line_runs_with_no_environment(tmp_path):
    random_episodes("Pendulum-v1", 2).save(tmp_path / "steps.npz")
    overrides = (
        "algo=offline_ml_irl env=gym transitions.path=steps.npz demos.path=steps.npz hydra.run.dir=run"
    )
    quick = "steps=20 compile=false watch.plots=false"
    status, out, _ = commands.mlirl(tmp_path, f"train {overrides} {quick} algo.model_width=8")
    assert status == 0 and "Model error" in out and "env.id=ID" in out
    assert json.loads((tmp_path / "run" / "result.json").read_text())["normalized_score"] is None


def test_the_model_tells_what_an_action_moves_from_what_drifts_by_itself():
    """The action moves a speed, and the speed a place. The wind pushes the speed, and nothing the wind."""
    rng, spaces = np.random.default_rng(0), Spaces(gym.spaces.Box(-9, 9, (3,)), LINE.action)
    place, speed, wind, action, gust = rng.uniform(-1, 1, (5, 4000))
    following = np.column_stack([place + speed / 9, speed + (action + wind) / 9, 0.9 * wind + gust / 9])
    rows = Transitions(np.column_stack([place, speed, wind]), action[:, None], following, np.zeros(4000))
    model = WorldModel(Replay.holding(spaces, rows), 2, 16, 400, rng)
    model.fit(400)
    assert model.controlled(model.data[np.arange(500)]).tolist() == [True, True, False]
