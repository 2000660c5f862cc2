"""Gather transitions around the demonstrations, if there is a simulator, and then estimate the weights."""

import copy
import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mlirl.estimation.basics import Floats
from mlirl.estimation.result import Estimate
from mlirl.estimation.settings import FitOptions
from mlirl.estimation.weights.dynamics import Knowledge, Transitions
from mlirl.estimation.weights.estimator import fit_weights
from mlirl.estimation.weights.task import Choices, Task
from mlirl.irl.method import Context, Method
from mlirl.irl.weights.arrays import Arrays, RewardUtility
from mlirl.irl.weights.policies import check_inferred, copied, inferred_actions
from mlirl.rewards import Reward
from mlirl.rewards.named import Weights
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.policy import Policy
from mlirl.sac.simulator import Simulator
from mlirl.settings.algorithms import NamedWeights

log = logging.getLogger(__name__)

ITERATION_STEPS = 1000
CLONING_UPDATES, COPYING_UPDATES = 400, 1200
RANDOM_SHARE = 0.25  # of the steps, where actions have to be inferred before they can be cloned
# An episode explores at one of these multiples of the clone's noise, with that percentage of random actions.
NOISES = (1.0, 2.5, 4.0)


class WeightsEstimation(Method):
    def __init__(self, context: Context) -> None:
        experiment, self.rng, self.arrays = context.experiment, context.rng, Arrays(context.spaces)
        assert context.demos and context.reward_graph and isinstance(experiment.algo, NamedWeights)
        self.experiment, self.rule, self.demos = experiment, experiment.algo, context.demos
        self.shown, self.graph = self.arrays.recorded(context.demos), context.reward_graph
        self.logged = self.arrays.recorded(context.transitions) if context.transitions else None
        self.simulator = Simulator(context.make_env(), self.rng) if self.rule.simulate else None
        self.guesses_bounds = context.recorded and not self.rule.action_range
        self.tried: list[Transitions] = []
        self._steps, self._inverse_error = 0, 0.0

    def advance(self) -> None:
        goal = min(self._steps + ITERATION_STEPS, self.experiment.steps)
        while self.simulator and self._steps < goal:
            self.simulator.begin_episode()
            rows = self.simulator.collect(self._explorer(), self.experiment.steps - self._steps, episodes=1)
            states, following = map(self.arrays.states, (rows.observations, rows.next_observations))
            actions = self.arrays.actions(rows.actions)
            self.tried.append(Transitions(states, actions, following, rows.terminated > 0))
            self._steps += len(states)
        if not self.simulator:
            self._steps = self.experiment.steps
        if self.updates:
            _ = self.fit

    def _explorer(self) -> Any:
        spaces, noise = self.arrays.spaces, self.rng.choice(NOISES)
        if not self.demos.has_actions and self._steps < RANDOM_SHARE * self.experiment.steps:
            return lambda _: spaces.random_action(self.rng)
        policy = self._clone.copy()
        if spaces.discrete:
            policy.weights["w2"] /= noise
            policy.weights["b2"] /= noise
        else:
            policy.weights["b2"][:, spaces.action_size :] += np.log(noise)
        return lambda seen: (
            spaces.random_action(self.rng) if self.rng.random() < noise / 100 else policy.act(seen, self.rng)
        )

    def _simulated(self) -> Transitions:
        return Transitions(*map(np.concatenate, zip(*self.tried, strict=True)))

    def _choices(self, steps: int) -> Choices:
        """The demonstrations. Missing actions are inferred from the first simulated `steps`."""
        lengths = [len(episode) for episode in self.demos.episodes]
        labels = self.demos.episode_names or tuple(map(str, range(len(lengths))))
        choices = Choices(self.shown, np.repeat(np.arange(len(lengths)), lengths), labels)
        if self.demos.has_actions:
            return choices
        choices, tried = choices.take(self.shown.seen), self._simulated().take(np.arange(steps))
        actions, self._inverse_error = inferred_actions(self.arrays, choices.moves, tried)
        return replace(choices, moves=choices.moves._replace(actions=actions))

    @cached_property
    def _clone(self) -> Policy:
        random_steps = min(int(RANDOM_SHARE * self.experiment.steps) + 1, self._steps)
        states, actions, *_ = self._choices(random_steps).moves
        certain = np.ones((len(states), 1))
        return copied(self.arrays, states, actions[:, None], certain, CLONING_UPDATES, self.experiment.seed)

    def _bounds(self, actions: Floats) -> tuple[Floats, Floats]:
        """Without an environment, an end of the recorded span is a bound only if actions crowd against it."""
        centre, reach = (part.astype(float) for part in self.arrays.spaces.centre_and_reach)
        low, high = centre - reach, centre + reach
        if not self.guesses_bounds:
            return low, high
        near_low, near_high = np.quantile(actions, [0.005, 0.995], axis=0)
        return low - reach * (near_low - low > 0.1 * reach), high + reach * (high - near_high > 0.1 * reach)

    @cached_property
    def _weights(self) -> Weights:
        actions = self.shown.actions if self.demos.has_actions else self._simulated().actions
        actions = np.resize(actions, (len(self.shown.states), actions.shape[1]))
        return Weights(self.graph, self.arrays.tensors(self.shown.states, actions))

    @cached_property
    def fit(self) -> Estimate:
        experiment, arrays, weights = self.experiment, self.arrays, self._weights
        choices = self._choices(self._steps)
        check_inferred(self._inverse_error)
        task = Task(
            RewardUtility(weights, arrays),
            tuple(weights.names),
            weights.start,
            len(arrays.vectors) if arrays.spaces.discrete else self._bounds(choices.moves.actions),
            experiment.gamma,
            Knowledge(arrays.levels),
            RewardUtility(weights, arrays, whole=False) if len(weights.start) > len(weights.names) else None,
        )
        options = FitOptions(types=experiment.types, fixed=experiment.reward.fixed, seed=experiment.seed)
        # Who did not ask for weights by name still wants the reward and the policy.
        strict = bool(experiment.reward.features) or experiment.types > 1
        more = self._simulated() if self.tried else self.logged
        fit = fit_weights(task, choices, options, more, strict=strict)
        if not self.demos.has_actions:
            inferred = (
                "The recordings have no actions. An inverse model supplied them, with an error of "
                f"{self._inverse_error:.1%} that the standard errors leave out."
            )
            fit = replace(fit, warnings=(*fit.warnings, inferred))
        for warning in fit.warnings:
            log.warning("%s", warning)
        return fit

    @cached_property
    def _learned(self) -> list[tuple[Policy, Reward]]:
        """For each type, the commonest first."""
        found, experiment = [], self.experiment
        for fit in self.fit.types or [self.fit]:
            agent, grid = fit.policy, fit.policy.grid
            states, actions, chances = grid.table.states, grid.table.options.actions, agent.policy
            if grid.basis is None:
                states = self.shown.states[:: 1 + len(self.shown.states) // 10_000]
                actions, chances = agent.chances(states, np.random.default_rng(experiment.seed))
            theta = np.append(fit.values, agent.theta[len(fit.values) - len(experiment.reward.fixed) :])
            graph = copy.deepcopy(self.graph)
            graph.load_state_dict(self._weights.tensors(theta), strict=False)
            form: dict[str, Any] = {"actions": experiment.reward.actions, "width": 1, "activation": "elu"}
            network = RewardNetwork(
                self.arrays.spaces, experiment.gamma, model="module", graph=graph, clamp=1e30, **form
            )
            policy = copied(self.arrays, states, actions, chances, COPYING_UPDATES, experiment.seed)
            found.append((policy, Reward(network)))
        return found

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def env_steps(self) -> int:
        return self._steps if self.simulator else 0

    @property
    def updates(self) -> int:
        return int(self._steps >= self.experiment.steps)

    def metrics(self) -> dict[str, float]:
        if not self.updates:
            return {}
        figures = {f"held_out/{key}": value for key, value in self.fit.details["held_out"].items()}
        for name, (lower, upper) in self.fit.intervals().items():
            figures[f"weights/{name}"] = self.fit.parameters[name]
            figures |= {f"lower_95/{name}": lower, f"upper_95/{name}": upper}
        return figures

    def policy(self) -> Policy:
        return self.final_policy() if self.updates else self._clone

    def final_policy(self) -> Policy:
        return self._learned[0][0]

    def reward(self) -> Reward:
        return self._learned[0][1]

    def save_more(self, folder: Path) -> None:
        plain = [replace(fit, policy=None) for fit in self.fit.types]
        replace(self.fit, policy=None, sample=None, types=tuple(plain)).save(folder)
        for number, (policy, reward) in enumerate(self._learned if plain else [], start=1):
            policy.save(folder / f"policy_type{number}.npz")
            reward.save(folder / f"reward_type{number}.npz")

    def results(self) -> dict[str, Any]:
        result = self.fit.to_dict() | {"actions_inferred": not self.demos.has_actions}
        if self.fit.type_probabilities is not None:
            result["posterior"] = self.fit.type_probabilities.tolist()
            result["types"] = [
                {"share": share, "parameters": dict(fit.parameters), "standard_errors": fit.standard_errors}
                for share, fit in zip(map(float, self.fit.shares), self.fit.types, strict=True)
            ]
        return result

    def state(self) -> dict[str, Any]:
        return {"steps": self._steps, "tried": self._simulated()._asdict() if self.tried else {}}

    def restore(self, state: dict[str, Any]) -> None:
        self._steps, self.tried = state["steps"], [Transitions(**state["tried"])] if state["tried"] else []
