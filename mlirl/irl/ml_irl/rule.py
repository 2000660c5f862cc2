"""ML-IRL: SAC as the policy step, and the likelihood's gradient as the reward step."""

import numpy as np

from mlirl.irl.alternation import Alternation, aided_step, imitator
from mlirl.irl.method import Context
from mlirl.irl.ml_irl.listed import exact_estimate, is_listed
from mlirl.irl.ml_irl.paper_step import DiscountedLikelihood, PlainStep, demonstrated_times, step_size
from mlirl.irl.reward_step import RewardStep
from mlirl.irl.terms import Likelihood, Objective
from mlirl.rewards import Reward
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.learner import SacLearner
from mlirl.sac.objectives import log_probabilities

# The log-likelihood of the demonstrated actions (equation 7a) is logged so often, on so many of them.
LIKELIHOOD_MARKS, LIKELIHOOD_ROWS = 200, 256


class MlIrl(Alternation):
    def __init__(self, context: Context) -> None:
        learner, experiment, demos = imitator(context), context.experiment, context.demos
        assert demos is not None
        super().__init__(context, learner, _reward_step(context, learner))
        discount = experiment.gamma if experiment.recipe.reward.discounted else 1.0
        sums = np.cumsum(discount ** demonstrated_times(demos))
        # At even quantiles, since watching must not draw from the run's generator.
        evenly = np.searchsorted(sums, (np.arange(LIKELIHOOD_ROWS) + 0.5) / LIKELIHOOD_ROWS * sums[-1])
        self._expert = context.expert
        self._shown = evenly if demos.has_actions else None
        self._logged = -1, 0.0
        self._listed = is_listed(context)

    def shaped(self, reward: Reward) -> Reward:
        if not self._listed:
            return super().shaped(reward)
        # Here and not in `reward`, which a callback may ask for at every iteration.
        estimate = exact_estimate(self.reward_step.averaged(), self._expert, self.learner.replay)
        return self._with_potential(Reward(estimate), estimate)

    def metrics(self) -> dict[str, float]:
        if self._shown is None:
            return super().metrics()
        # A callback asks at every iteration, which would cost it 2% of the run.
        if (mark := self.steps * LIKELIHOOD_MARKS // self.learner.budget) != self._logged[0]:
            forbidden = None if self._expert.masks is None else self._expert.masks[self._shown, 0]
            logs = log_probabilities(self.policy(), self._expert[self._shown], forbidden)
            self._logged = mark, logs.mean().item()
        return super().metrics() | {"imitation/log_likelihood": self._logged[1]}


def _reward_step(context: Context, learner: SacLearner) -> RewardStep:
    experiment, time_limit = context.experiment, learner.experience.horizon
    recipe = experiment.recipe

    def objective(network: RewardNetwork) -> Objective:
        assert context.demos is not None
        if recipe.reward.discounted:
            return DiscountedLikelihood(network, context.demos, time_limit, learner.replay)
        return Likelihood(network)

    if recipe.reward.plain_step is None:
        return aided_step(context, learner, objective)
    step = aided_step(context, learner, objective, PlainStep)
    step.optimizer.param_groups[0]["lr"] = step_size(recipe, experiment.steps, time_limit)
    return step
