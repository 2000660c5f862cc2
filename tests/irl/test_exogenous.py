"""Which inputs count as circumstances, in a world where the answer is plain from its rules."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from mlirl._core.spaces import Spaces
from mlirl._core.transitions import Transitions
from mlirl.irl.exogenous import TWIN_SHARE, MatchExogenous
from mlirl.irl.terms import Sample, correlation_root
from mlirl.sac.replay import Replay
from mlirl.sac.simulator import Simulator

NAMES = np.array(["place", "shadow", "goal", "wind", "clock", "battery", "kite"])


class Field(gym.Env):
    """The shadow lags the place. Only a full push charges the battery; only a full pull moves the kite."""

    observation_space, action_space = gym.spaces.Box(-99, 99, (7,)), gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(size=7)
        return self.state.copy(), {}

    def step(self, action):
        (push,), (gust, lift) = action, self.np_random.normal(size=2)
        self.state += [push, self.state[0] / 100, 0, gust, 1, (push == 1) - 0.1, lift + 0.1 * (push == -1)]
        return self.state.copy(), 0.0, False, False, {}


def walk(replay, simulator, pushes, steps):
    rng = np.random.default_rng(replay.added)
    replay.extend(simulator.collect(lambda _: rng.choice(pushes, 1), steps))
    return replay


def side(seed, twin_share):
    env = gym.wrappers.TimeLimit(Field(), 30)
    return Replay(Spaces.of(env), 3000), Simulator(env, np.random.default_rng(seed), twin_share)


def matched(term, expert, agent):
    term.look(expert, agent)
    rows = (replay[np.arange(64)] for replay in (expert, agent))
    shown, own = (Sample(part, torch.tensor(part.observations), 0.0) for part in rows)
    return set(NAMES[(term.revise(shown, own).inputs == shown.inputs).all(0).numpy()])


@pytest.mark.parametrize("seed", range(5))
def test_an_input_is_a_circumstance_until_either_side_is_seen_to_change_it(seed):
    expert, term = walk(*side(seed + 9, 0), [-1, 1], 300), MatchExogenous(None)
    agent, simulator = side(seed, TWIN_SHARE)
    timid = walk(agent, simulator, [-0.5, 0.5], 1500)
    assert matched(term, expert, timid) == {"goal", "wind", "clock", "kite"}
    resumed = MatchExogenous(None)
    resumed.restore(term.state())
    assert matched(resumed, expert, timid) == {"goal", "wind", "clock", "kite"}
    assert matched(resumed, expert, walk(agent, simulator, [-1, 1], 1500)) == {"goal", "wind", "clock"}


def test_without_twins_only_what_never_changes_is_a_circumstance():
    expert, agent = walk(*side(0, 0), [-1, 1], 300), walk(*side(1, 0), [-0.5, 0.5], 1500)
    assert matched(MatchExogenous(None), expert, agent) == {"goal"}


@pytest.mark.parametrize("units", [[1, 1, 1, 1], [1e3, 1e-3, 5, 7]])
def test_the_correlation_root_shrinks_a_steady_difference_by_the_root_of_one_less_the_correlation(units):
    covariance = [[1, 0.91, 0, 0], [0.91, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]]
    rows = np.random.default_rng(0).multivariate_normal([3, -2, 0, 0.1], covariance, 20_000) * units
    directions = np.float32([[1, -1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    shrunk = directions @ correlation_root(torch.tensor(rows).float()).numpy()
    np.testing.assert_allclose(shrunk, directions * [[0.3], [1], [1], [1]], atol=0.02)


def test_an_agent_that_copies_the_expert_is_still_contrasted_with_one_that_ignores_the_goal():
    def at_their_goals(goals):
        seen = np.float32(np.column_stack([goals, goals]))
        rows = Transitions(seen, np.zeros((64, 1), np.float32), seen + np.float32([0.1, 0]), np.zeros(64))
        return Sample(rows, torch.tensor(seen), 0.0)

    both, term = at_their_goals(np.arange(64)), MatchExogenous(None)
    replay = Replay.holding(Spaces(gym.spaces.Box(-99, 99, (2,)), Field.action_space), both.rows)
    term.look(replay, replay)
    place, goal = term.revise(both, both).inputs.T
    assert goal.tolist() == list(range(64)) and (place != goal).sum() == 16
    assert (both.inputs[:, 0] == both.inputs[:, 1]).all()
    same = at_their_goals(np.zeros(64))
    same.inputs[:, 0] = torch.arange(64)
    assert term.revise(at_their_goals(np.zeros(64)), same).inputs[:, 0].sum() == 63 * 32
