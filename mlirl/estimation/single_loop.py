"""ML-IRL on a tabular model: the shared loop, with one exact soft policy step for each step on the reward."""

import itertools
import math
from dataclasses import replace

import numpy as np

from mlirl._core import loop
from mlirl.estimation.basics import Floats
from mlirl.estimation.estimators import Geometry, Outcome, Stopping
from mlirl.estimation.likelihood import Expansion, Objective, agent_visits, feature_values, second_moment
from mlirl.estimation.model import ChoiceModel
from mlirl.estimation.simulate import RowSampler
from mlirl.tabular import SoftSolution, soft_policy_step

LONGEST_ROLLOUT = 50
LARGEST_LAG = 0.05  # divergence between the policy and its response to one reward step, in any state


class SoftPolicyLearner:
    """Equations 14 to 16 of the paper: evaluate the current policy under the reward, and improve it once."""

    def __init__(self, problem: ChoiceModel) -> None:
        self.problem = problem
        self.policy = problem.mdp.uniform_policy
        self.change = math.inf

    def improve(self, theta: Floats, /) -> SoftSolution:
        agent = soft_policy_step(self.problem.at(theta), self.policy, self.problem.gamma)
        self.policy, self.change = agent.policy, float(np.abs(agent.policy - self.policy).max())
        return agent


class SampledGradient:
    """An unbiased gradient from simulated trajectories of the agent.

    The agent's visits to states in which the expert was seen are known without simulation. What is left is a
    surplus and an equal deficit of starts, from which pairs of trajectories run on common random numbers.
    After `LONGEST_ROLLOUT` steps the policy's evaluation stands in for the rest, as a critic would: at a
    discount of 0.9999 a whole trajectory would take some 70,000 steps.
    """

    def __init__(self, problem: ChoiceModel, *, trajectories: int, seed: int) -> None:
        self.problem, self.pairs = problem, math.ceil(trajectories / 2)
        self.generator = np.random.default_rng(seed)
        self.move = RowSampler(problem.mdp.transitions)
        self.horizon = min(LONGEST_ROLLOUT, math.ceil(math.log(1e-3, np.clip(problem.gamma, 1e-3, 0.99))))

    def __call__(self, point: Expansion) -> Floats:
        problem, expert = self.problem, point.objective
        residuals = expert.weights - expert.visits[:, None] * point.policy
        starts = problem.gamma * (residuals.ravel() @ problem.mdp.transitions) + expert.innovations
        gradient = np.tensordot(residuals, problem.features)
        sides = np.maximum([starts, -starts], 0)
        if not sides.any(axis=1).all():
            return gradient
        state = np.stack(
            [self.generator.choice(len(side), self.pairs, p=side / side.sum()) for side in sides]
        )
        choose, gap = RowSampler(point.policy), np.zeros_like(gradient)
        for step in range(self.horizon):
            action = choose(state, self.generator.random(self.pairs))
            surplus, deficit = problem.features[state, action].mean(axis=1)
            gap += problem.gamma**step * (surplus - deficit)
            state = self.move(state * problem.mdp.n_actions + action, self.generator.random(self.pairs))
        surplus, deficit = point.slopes[state].mean(axis=1)
        return gradient + sides[0].sum() * (gap + problem.gamma**self.horizon * (surplus - deficit))


class LinearRewardLearner:
    """Moves the parameters along (the expert's features) - (the agent's), which is Lemma 2's gradient.

    With a `step_size` this is equation 19 as it stands. Without, the step is scaled by the curvature under
    the agent's policy: Rust's RC and cost are so correlated that plain steps would take many thousands.
    """

    def __init__(
        self,
        problem: ChoiceModel,
        start: Floats,
        *,
        sampled: SampledGradient | None = None,
        step_size: float | None = None,
    ) -> None:
        self.problem, self.model, self.sampled, self.step_size = problem, start, sampled, step_size

    def step(self, expert: Objective, agent: SoftSolution) -> float:
        """Returns the gap: the gradient's length, in standard errors unless there is a `step_size`."""
        slopes = feature_values(self.problem, agent.policy)
        point = Expansion(expert, self.model, agent.log_policy, agent.relative_value, *slopes)
        visits = agent_visits(self.problem, expert, agent.policy)
        if self.sampled is None:
            gradient = np.tensordot(expert.weights - visits, self.problem.features)
        else:
            gradient = self.sampled(point)
        if self.step_size is not None:
            self.model = self.model + self.step_size * gradient
            return float(np.linalg.norm(gradient))
        step, gap = Geometry(replace(point, curvature=second_moment(point.scores, visits))).step(gradient)
        self.model = self.model + _trackable(point, step if self.sampled is None else step / 2)
        return gap


def _trackable(point: Expansion, step: Floats) -> Floats:
    """Shorten a step until one policy improvement can follow it: the paper's two time scales.

    Without this the policy falls behind, and the gradient under it can lead far astray.
    """
    while _divergence(point, point.moved(step)) > LARGEST_LAG:
        step = step / 2
    return step


def _divergence(before: Expansion, after: Expansion) -> float:
    """The largest symmetric Kullback-Leibler divergence of any state's choice probabilities."""
    shift = after.action_slopes @ (after.theta - before.theta)
    return float(((after.policy - before.policy) * shift).sum(axis=1).max())


def exact_ml_irl(model: ChoiceModel, objective: Objective, start: Floats, stopping: Stopping) -> Outcome:
    learner, reward = SoftPolicyLearner(model), LinearRewardLearner(model, start)
    for iteration in itertools.islice(loop.ml_irl(learner, reward, objective), stopping.max_iterations):
        if max(iteration.gap, learner.change) < stopping.tolerance:
            return Outcome(reward.model, iteration.number + 1, True)
        if stopping.runaway(reward.model).any():
            break
    return Outcome(reward.model, iteration.number + 1, False)


def sampled_ml_irl(
    model: ChoiceModel,
    objective: Objective,
    start: Floats,
    stopping: Stopping,
    *,
    trajectories: int,
    seed: int,
) -> Outcome:
    """Noisy steps never settle, so average the last three quarters. The caller judges that mean."""
    sampled = SampledGradient(model, trajectories=trajectories, seed=seed)
    reward, path = LinearRewardLearner(model, start, sampled=sampled), list[Floats]()
    for _ in itertools.islice(
        loop.ml_irl(SoftPolicyLearner(model), reward, objective), stopping.max_iterations
    ):
        if stopping.runaway(reward.model).any():
            return Outcome(reward.model, len(path) + 1, False)
        path.append(reward.model)
    return Outcome(np.mean(path[len(path) // 4 :], axis=0), len(path), True)
