"""ML-IRL on tracks. The dynamics are known and the ground is small, so the policy step can be exact.

With c(s, a) the tracks' choices, the log-likelihood is L = sum c(s, a) log pi(a | s), and its gradient is

    T dL/dr(s) = c(s) - x(s),

where x is the discounted occupancy of pi from the signed start c(s) - gamma sum c(u, a) p(s | u, a): the
tracks' visits less the agent's. Each iteration improves pi, then takes one step along this gradient,
less the pull of a Gaussian prior.
The run's policy is a network fitted to pi's likeliest moves over the whole ground, and not to the tracks.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import softmax

from mlirl._core.errors import TrainingError
from mlirl._core.transitions import Transitions
from mlirl.demos import Demonstrations
from mlirl.demos.tracks import Tracks
from mlirl.irl.adam import adam_state, restore_adam, scheduled
from mlirl.irl.cloning import BehaviourCloning
from mlirl.irl.grid.lattice import Lattice
from mlirl.irl.method import Context
from mlirl.rewards import Reward
from mlirl.rewards.network import ABSORBING_GAIN
from mlirl.sac.replay import Replay
from mlirl.settings.algorithms import GridMlIrl
from mlirl.tabular import soft_value_iteration

DETAIL = 3.0
SWEEPS = 8
SHARPNESS = 8.0
UNVISITED_FROM = 2.0  # cells from the nearest track


def prior_reward(lattice: Lattice, visits: np.ndarray, tracks: Demonstrations) -> np.ndarray:
    """Where the likelihood is silent, uncrossed ground is bad, and so is being far from a destination.

    The likelihood only bounds the first, and is content with a narrow peak on a flat plain.
    """
    cells = lattice.nodes / lattice.cell
    prior = -(KDTree(cells[visits > 0]).query(cells)[0] / UNVISITED_FROM).clip(max=1)
    ends = [episode.observations[-3:] for episode in tracks.episodes]
    if destinations := [end[-1] for end in ends if len(end) == 3 and not np.ptp(end, axis=0).any()]:
        apart = KDTree(np.array(destinations) / lattice.reach).query(lattice.nodes / lattice.reach)[0]
        prior -= apart / max(apart[visits > 0].max(), 1.0)
    return prior - prior.mean()


class ExactMlIrl(BehaviourCloning):
    """Each of the experiment's `steps` is a gradient step of the policy network, as in behaviour cloning."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        experiment, ground = context.experiment, context.make_env().unwrapped
        assert isinstance(ground, Tracks) and isinstance(experiment.algo, GridMlIrl) and context.demos
        self.algo, self.spaces, self.lattice = experiment.algo, context.spaces, Lattice(ground)
        self.gamma = experiment.gamma**self.lattice.stride
        self.choices = self.lattice.choices(context.demos)
        self.visits = self.choices.sum(axis=1)
        self.start = self.visits - self.gamma * (self.lattice.mdp.transitions.T @ self.choices.ravel())
        self.network = context.reward_network(experiment.reward, experiment.recipe.reward)
        # Finer than standardised, since an obstacle is small beside the ground.
        self.network.scale /= DETAIL
        self.policy().scale /= DETAIL
        self.settings = replace(self.settings, learning_rate=self.algo.learning_rate, schedule=True)
        self.inputs = self.network.inputs(self.lattice.nodes, None)
        self.reward_optimizer = torch.optim.Adam(self.network.layers.parameters())
        self.prior = torch.tensor(prior_reward(self.lattice, self.visits, context.demos), dtype=torch.float32)
        # Both are carried from one iteration to the next, so that a few sweeps keep them near exact.
        self.values, self.occupancy = np.zeros_like(self.visits), self.visits
        self.log_likelihood = -math.log(self.choices.shape[1])

    def advance(self) -> None:
        rewards = self.network(self.inputs)
        if not rewards.isfinite().all():
            raise TrainingError("The reward is no longer finite. Try a lower algo.learning_rate.")
        log_policy = self._improve_policy(rewards.detach().numpy())
        self._step_reward(rewards)
        # Where two ways round an obstacle are nearly as good, their mean would lead straight into it.
        moves, nodes = softmax(SHARPNESS * log_policy, axis=1) @ self.lattice.moves, self.lattice.nodes
        self.demos = Replay(self.spaces, len(nodes))
        self.demos.extend(Transitions(nodes, moves, nodes, np.zeros(len(nodes))))
        super().advance()

    def _improve_policy(self, rewards: np.ndarray) -> np.ndarray:
        mdp = self.lattice.mdp.with_rewards(np.broadcast_to(rewards[:, None], self.choices.shape))
        solved = soft_value_iteration(
            mdp, self.gamma, temperature=self.algo.temperature, max_iterations=SWEEPS, start=self.values
        )
        self.values, self.log_likelihood = (
            solved.relative_value,
            float((self.choices * solved.log_policy).sum()),
        )
        arrivals = mdp.chain(solved.policy)[0].T
        for _ in range(3 * SWEEPS):
            self.occupancy = self.start + self.gamma * (arrivals @ self.occupancy)
        return solved.log_policy

    def _step_reward(self, rewards: torch.Tensor) -> None:
        algo, optimizer = self.algo, self.reward_optimizer
        gradient = torch.tensor((self.visits - self.occupancy) / algo.temperature, dtype=torch.float32)
        optimizer.param_groups[0]["lr"] = scheduled(algo.learning_rate, self.steps / self.budget)
        optimizer.zero_grad()
        (algo.prior_weight * (rewards - self.prior).square().mean() - rewards @ gradient).backward()
        torch.nn.utils.clip_grad_norm_(self.network.layers.parameters(), 1.0)
        optimizer.step()

    def metrics(self) -> dict[str, float]:
        return super().metrics() | {"grid/log_likelihood": self.log_likelihood}

    def reward(self) -> Reward:
        """Shifted so that the best place pays 0. An agent then gains nothing by putting off a termination."""
        network = copy.deepcopy(self.network).requires_grad_(False)
        network.absorbing_weight.copy_(network(self.inputs).max() / ABSORBING_GAIN)
        return Reward(network)

    def results(self) -> dict[str, Any]:
        lattice = self.lattice
        facts = {"shape": lattice.shape.tolist(), "stride": lattice.stride, "moves": len(lattice.moves)}
        return {"grid": facts | {"log_likelihood": self.log_likelihood}}

    def state(self) -> dict[str, Any]:
        own = {"values": self.values, "occupancy": self.occupancy, "log_likelihood": self.log_likelihood}
        return super().state() | own | {"reward": adam_state(self.reward_optimizer)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        restore_adam(self.reward_optimizer, state["reward"])
        self.values, self.occupancy = state["values"], state["occupancy"]
        self.log_likelihood = state["log_likelihood"]
