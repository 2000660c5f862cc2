import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlirl._core.spaces import Spaces
from mlirl.demos import Demonstrations, Episode
from mlirl.sac.agent import Agent
from mlirl.sac.fixed_reward import FixedRewardLearner
from mlirl.sac.learner import SacLearner, annealed
from mlirl.sac.replay import Replay, Transitions
from mlirl.sac.simulator import Simulator
from mlirl.settings import Compute, PolicySettings, Recipe


class Counter(gym.Env):
    """Observes 0, 1, 2..., and ends for real on reaching `end`."""

    observation_space = gym.spaces.Box(0, 99, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, end):
        self.end = end

    def reset(self, *, seed=None, options=None):
        self.count = 0
        return np.float32([0]), {}

    def step(self, action):
        self.count += 1
        return np.float32([self.count]), np.nan, self.count == self.end, False, {}


class Pays:
    def __init__(self, function):
        self.score = lambda rows: function(rows.observations[..., 0])


def learner_on(end, limit=4, gamma=0.5, budget=1000, demos=None, recipe=None, **policy):
    rng, env = np.random.default_rng(0), gym.wrappers.TimeLimit(Counter(end), limit)
    recipe = recipe or Recipe(
        improvement_steps=50, policy=PolicySettings(**{"width": 16, "batch_size": 32} | policy)
    )
    agent = Agent(Spaces.of(env), recipe.policy, gamma, Compute(compile=False), rng)
    return SacLearner(agent, Simulator(env, rng), recipe, budget, demos)


def test_time_out_is_not_a_terminal_state():
    timed_out, ended = learner_on(end=None), learner_on(end=4)
    for learner, flags in ((timed_out, [0, 0, 0, 0, 0]), (ended, [0, 0, 0, 1, 0])):
        learner.gather(5)
        rows = learner.replay[learner.replay.latest()]
        assert rows.terminated.tolist() == flags
        assert rows.next_observations.ravel().tolist() == [1, 2, 3, 4, 1]


def test_replay_rows_are_scored_by_the_current_reward():
    learner = learner_on(end=None, n_step=1)
    learner.gather(40)
    for slope in (1, -3):
        rows, rewards = learner.draw_scored(Pays(lambda count, slope=slope: slope * count), 2)
        np.testing.assert_array_equal(rewards, slope * rows[..., 0])


@pytest.mark.parametrize(("end", "last_discounts"), [(None, [0.125, 0.25, 0.5]), (4, [0, 0, 0])])
def test_a_lookahead_sums_discounted_rewards_and_stops_at_the_episodes_end(end, last_discounts):
    learner = learner_on(end, n_step=3)
    learner.gather(8)
    rows, rewards = learner.draw_scored(Pays(lambda count: 8 * (count + 1)), 4)
    drawn = learner.replay.split(rows)
    found = np.stack(
        [drawn.observations[..., 0], rewards, drawn.next_observations[..., 0], 0.5 * (1 - drawn.terminated)]
    )
    expected = [[0, 1, 2, 3], [8 + 8 + 6, 16 + 12 + 8, 24 + 16, 32], [3, 4, 4, 4], [0.125, *last_discounts]]
    np.testing.assert_allclose(np.unique(found.reshape(4, -1), axis=1), expected)


@pytest.mark.parametrize(
    ("end", "pay", "steps"),
    [(400, 1.0, 1), (20, 1.0, 3), (400, -1.0, 3), (400, 0.0, 3), (None, 1.0, 3)],
    ids=["rare failures", "frequent failures", "successes", "idling", "no ends"],
)
def test_the_lookahead_falls_to_one_step_once_failures_are_rare(end, pay, steps):
    def new():
        plain = learner_on(end, limit=500, random_steps=0, utd_ratio=0.001)
        return FixedRewardLearner(plain.agent, plain.experience, plain.recipe, 1000, lambda _: pay)

    first, resumed, reward = new(), new(), None
    while first.progress < 1:
        first.improve()
    resumed.restore(first.state())
    rows = resumed.replay.split(resumed.draw_scored(reward, 1)[0])
    assert (rows.next_observations - rows.observations).max() == steps


def test_the_stated_share_of_each_batch_comes_from_the_demonstrations():
    spaces = Spaces.of(Counter(None))
    demos = Replay.of(
        Demonstrations([Episode(np.float32([[50], [51], [52]]), np.float32([[0], [0]]))]), spaces
    )
    learner = learner_on(end=None, demos=demos, expert_share=0.25)
    learner.gather(8)
    rows, _ = learner.draw_scored(Pays(lambda count: count), 3)
    assert (rows[..., 0] >= 50).sum(1).tolist() == [8, 8, 8]


def test_the_papers_schedule_is_five_episodes_of_sac_and_ten_fresh_rollouts():
    learner = learner_on(end=None, recipe=Recipe.paper())
    fresh = learner.improve(Pays(lambda count: count))
    assert (len(learner.replay), len(fresh), learner.experience.env_steps) == (5 * 4, 10 * 4, 15 * 4)


def test_a_run_spends_exactly_its_budget():
    learner = learner_on(end=None, budget=47)
    for _ in range(3):
        learner.improve(Pays(lambda count: count))
    assert learner.steps == learner.experience.env_steps == 47


@given(st.lists(st.lists(st.booleans(), min_size=1, max_size=6), min_size=1, max_size=8), st.integers(1, 12))
def test_a_full_replay_behaves_like_the_tail_of_a_list(bursts, last):
    replay, ends = Replay(Spaces.of(Counter(None)), 7), []
    for burst in bursts:
        counts = np.arange(len(ends), len(ends) + len(burst))[:, None]
        replay.extend(Transitions(counts, 0 * counts, counts + 1, np.array(burst)))
        ends += burst
    kept = list(range(len(ends)))[-7:]
    assert replay[replay.latest()].observations.ravel().tolist() == kept
    assert set(replay[replay.draw(np.random.default_rng(0), 200, last)].observations.ravel()) == set(
        kept[-last:]
    )
    assert replay.end_rate(last) == pytest.approx(np.mean(ends[-7:][-last:]))
    _, exists = replay.follow(replay.latest(), 2)
    assert exists[1].tolist() == [not ends[count] and count != kept[-1] for count in kept]


def test_scales_do_not_depend_on_how_the_replays_length_meets_the_episodes():
    learner = learner_on(end=None, limit=10, budget=10**6, random_steps=100_000)
    counts = np.float32(np.arange(100_000 - 50) % 10)[:, None]
    learner.replay.extend(Transitions(counts, 0 * counts, counts + 1, 0 * counts[:, 0]))
    learner.improve(Pays(np.zeros_like))
    assert learner.agent.policy.mean == pytest.approx(4.5, abs=0.05)


def test_scales_hold_still_while_the_policy_settles():
    learner = learner_on(end=None, limit=5000, budget=3980, random_steps=100, utd_ratio=0.001)
    while learner.progress < 1:
        learner.improve(Pays(np.zeros_like))
    assert learner.agent.policy.mean == pytest.approx(
        899.5
    )  # of the 1,800 counts at the last rescaling before half time


@pytest.mark.parametrize(("recency", "newest_quarter"), [(1, 0.25), (2, 0.5)])
def test_recent_rows_are_drawn_more_often_and_the_oldest_still_are(recency, newest_quarter):
    replay, counts = Replay(Spaces.of(Counter(None)), 100), np.arange(130)[:, None]
    for part in np.split(counts, 2):
        replay.extend(Transitions(part, 0 * part, part + 1, np.zeros(len(part))))
    drawn = replay[replay.draw_recent(np.random.default_rng(0), (20_000,), recency)].observations.ravel()
    assert set(drawn) == set(range(30, 130))
    assert (drawn >= 105).mean() == pytest.approx(newest_quarter, abs=0.01)


def test_random_episodes_are_cut_short_without_counting_as_ends():
    learner = learner_on(end=None, limit=999, random_steps=500, utd_ratio=0.001)
    while learner.progress < 1:
        learner.improve(Pays(np.zeros_like))
    rows = learner.replay[learner.replay.latest()]
    assert np.flatnonzero(rows.observations == 0).tolist() == [0, 200, 400] and not rows.terminated.any()


def test_the_earliest_steps_outlast_a_full_replay_and_a_checkpoint():
    replay, resumed = (Replay(Spaces.of(Counter(None)), 1000) for _ in range(2))
    for counts in np.split(np.arange(3500)[:, None], 5):
        replay.extend(Transitions(counts, 0 * counts, counts + 1, np.zeros(700)))
    resumed.restore(replay.state())
    assert resumed.earliest().observations.ravel().tolist() == list(range(2000))


@pytest.mark.parametrize(
    ("first", "share", "expected"), [(0.9, 0, 0.9), (0.9, 0.5, 0.99), (0.9, 1.2, 0.999), (1, 0, 0.999)]
)
def test_the_horizon_grows_geometrically_to_the_tasks(first, share, expected):
    assert annealed(first, 0.999, share) == pytest.approx(expected)


def test_an_input_that_only_jittered_in_the_random_steps_does_not_swamp_the_networks():
    learner = learner_on(end=None, random_steps=50)
    simulator = learner.experience
    simulator.env = gym.wrappers.TransformObservation(
        simulator.env, lambda seen: seen * np.float32(1e-25 if learner.steps < 550 else 1), None
    )
    while learner.steps < 650:  # The scales are last measured at half of the budget.
        learner.improve(Pays(np.sign))
    assert all(tensor.abs().max() < 1e6 for tensor in learner.agent.sac.tensors().values())
