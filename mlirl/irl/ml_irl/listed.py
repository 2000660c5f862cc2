"""Where the states can be listed, the saved estimate maximises the exact likelihood of the actions.

    sum_t log pi_r(a_t | s_t) - ridge |weights|^2 / 2,    r(s, a) = c + w(s) + u(s, a) + k E[ending(s')].

pi_r is soft-optimal at temperature 1, on the moves that the run has counted. The sampled gradient compares
how often two sides visit a state, which does not tell a state that pays from one on the way to it.
"""

import copy
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete
from scipy import sparse
from scipy.optimize import Bounds, minimize

from mlirl.irl.method import Context
from mlirl.rewards.network import CLAMP, RewardNetwork
from mlirl.sac.replay import Replay
from mlirl.settings import Recipe
from mlirl.tabular import MDP, soft_policy_iteration
from mlirl.tabular.linear import Evaluator

# The pairs' weights alone could explain any choices, so they cost more than the states'.
RIDGE, PAIR_RIDGE = 0.02, 1.0
MOST_ITERATIONS, BLOCKS = 500, 64


def is_listed(context: Context) -> bool:
    """A ranking, another body and the error bars all rest on the sampled loss, so they keep its estimate."""
    experiment, spaces, demos = context.experiment, context.spaces, context.demos
    finite = isinstance(spaces.observation, Discrete) and len(spaces.action_groups) == 1
    usual = experiment.recipe.name == Recipe.name and experiment.reward.model == "neural"
    sampled = experiment.error_bars or experiment.transfer or context.ranked is not None
    return finite and usual and not sampled and demos is not None and demos.has_actions


def exact_estimate(sampled: RewardNetwork, expert: Replay, agent: Replay) -> RewardNetwork:
    """Of `sampled` it keeps only the inputs, and how one kind of termination compares with another."""
    n, m = sampled.spaces.observation_size, sampled.spaces.action_size
    states, actions, following, ended = np.hstack([_moves(expert), _moves(agent)])
    pairs, shape = states * m + actions, (n + 1, m)
    tries = np.bincount(pairs, minlength=(n + 1) * m)
    choices = np.bincount(pairs[: len(expert)], minlength=len(tries)).reshape(shape)

    allowed = np.ones(shape, bool)
    if agent.masks is not None:
        met = states[len(expert) :]
        allowed[met] = False
        np.logical_or.at(allowed, met, ~agent.masks[: len(agent), 0])
        allowed |= choices > 0
    allowed[n, 1:] = False  # State n follows a termination, and must not earn entropy.
    untried = np.flatnonzero(tries == 0)  # These stay where they are, so that they open no short cut.
    rows, columns = np.append(pairs, untried), np.append(np.where(ended, n, following), untried // m)
    chances = sparse.csr_array((1 / tries.clip(1)[rows], (rows, columns)), (len(tries), n + 1))

    ends, places = np.unique(following[ended > 0], return_inverse=True)
    worth = sampled.end_bonus((ends[:, None] == np.arange(n)).astype(np.float32))
    # An end stands for a horizon of steps, so the ridge lets it vary as their sum does. Held to one step's
    # size, the fit would pay for the way to a goal in place of the goal, and a new agent would linger there.
    unit = (1 - sampled.gamma) ** 0.5 * float(np.abs(worth).max(initial=0)) or 1.0
    endings = np.bincount(pairs[ended > 0], worth[places] / unit, len(tries)) / tries.clip(1)
    mdp = MDP(chances, np.where(allowed, 0.0, -np.inf))
    table, gain = _maximise(mdp, choices, endings.reshape(shape), sampled.gamma, sampled.uses_actions)
    return _network(sampled, table, gain / unit)


def _moves(replay: Replay) -> np.ndarray:
    """(4, rows): the state, the action, the next state, and whether it terminates."""
    # In blocks, since argmax copies its columns, and the replay may fill most of the memory.
    blocks = map(replay.split, np.array_split(replay.rows[: len(replay)], BLOCKS))
    return np.hstack([[*(part.argmax(1) for part in rows[:3]), rows.terminated > 0] for rows in blocks])


def _maximise(
    mdp: MDP, choices: np.ndarray, endings: np.ndarray, gamma: float, by_action: bool
) -> tuple[np.ndarray, float]:
    """The reward of each pair, without the last state's or the endings, and the weight of `endings`."""
    n, m = mdp.n_states - 1, mdp.n_actions
    ridges = np.repeat([RIDGE, PAIR_RIDGE], [2 + n, n * m * by_action])  # k, c, w and u
    # The slope is the policy's visits from these starts, less the expert's choices.
    surplus = choices.sum(1) - gamma * (mdp.transitions.T @ choices.ravel())
    evaluator, values, taken = Evaluator(gamma), np.zeros(n + 1), choices > 0

    def table(weights: np.ndarray) -> np.ndarray:
        own = weights[n + 2 :].reshape(n, m) if by_action else np.zeros((n, m))
        return weights[1] + weights[2 : n + 2, None] + own

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        rewards = np.vstack([table(weights), np.zeros(m)]) + weights[0] * endings
        solved = soft_policy_iteration(mdp.with_rewards(rewards), gamma, start=values)
        values[:] = solved.relative_value
        visits = evaluator.distribution(mdp.chain(solved.policy)[0], surplus) / (1 - gamma)
        gap = (visits[:, None] * solved.policy - choices)[:n]
        slope = np.concatenate([[(gap * endings[:n]).sum(), gap.sum()], gap.sum(1), gap.ravel()])
        misfit = ridges @ weights**2 / 2 - choices[taken] @ solved.log_policy[taken]
        return misfit, slope[: len(weights)] + ridges * weights

    bounds = Bounds(np.append(0, np.full(len(ridges) - 1, -np.inf)))
    options = {"maxiter": MOST_ITERATIONS}
    found = minimize(loss, np.zeros(len(ridges)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return table(found.x), float(found.x[0])


@torch.no_grad()
def _network(sampled: RewardNetwork, table: np.ndarray, gain: float) -> RewardNetwork:
    """Holds `table` exactly, as x = relu(x) - relu(-x) of each state's mean and each action's lead on it."""
    means = table.mean(1, keepdims=True)
    parts = torch.tensor(np.hstack([means, table - means] if sampled.uses_actions else [means]).T)
    reach = max(CLAMP, 2 * float(np.abs(table).max()))
    shape: dict[str, Any] = sampled.shape | {"width": 2 * len(parts), "activation": "relu", "clamp": reach}
    with torch.random.fork_rng(devices=[]):
        network = RewardNetwork(sampled.spaces, sampled.gamma, **shape)
    network.set_scales(sampled.mean.numpy(), sampled.scale.numpy())
    # An action's two units are shut unless it is taken.
    gates, signed = reach * torch.eye(len(parts))[:, 1:].repeat(2, 1), torch.cat([parts, -parts])
    first, second, last = network.layers[::2]
    first.weight.copy_(torch.cat([signed * sampled.scale, gates], 1))
    first.bias.copy_(signed @ sampled.mean.double() - gates.sum(1))
    second.weight.copy_(torch.eye(len(signed)))
    last.weight.copy_(torch.tensor([1.0, -1.0]).repeat_interleave(len(parts)))
    second.bias.zero_()
    last.bias.zero_()
    if sampled.ending is not None:
        network.ending = copy.deepcopy(sampled.ending)
        network.ending.levels.copy_(gain * (sampled.ending.levels - sampled.absorbing))
    return network
