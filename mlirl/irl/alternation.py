"""The loop that every reward-learning rule runs, and the usual parts to run it with."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlirl._core.loop import ml_irl
from mlirl.irl.endings import Endings
from mlirl.irl.exogenous import MatchExogenous
from mlirl.irl.imitation import Imitator, imitator
from mlirl.irl.method import Context, SacMethod
from mlirl.irl.potential import fit_potential
from mlirl.irl.ranking.ranked import CLONING_TRUST
from mlirl.irl.reward_step import RewardStep
from mlirl.irl.terms import GradientPenalty, IdleStarts, InputScales, Objective, Saturation, Term
from mlirl.rewards import Reward
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.learner import SacLearner
from mlirl.sac.policy import Policy
from mlirl.settings import Recipe

__all__ = ["Alternation", "aided_step", "imitator", "regularizers"]


class Alternation(SacMethod):
    """One policy improvement by `learner`, then one `reward_step`. A rule chooses the two."""

    def __init__(self, context: Context, learner: SacLearner, reward_step: RewardStep) -> None:
        self.demos, self.learner, self.reward_step = context.aims, learner, reward_step
        self._transfer = context.experiment.transfer
        if context.ranked is not None:
            learner.cloning *= CLONING_TRUST
        self._iterations = ml_irl(learner, reward_step, self.demos)

    def advance(self) -> None:
        next(self._iterations)

    def metrics(self) -> dict[str, float]:
        return super().metrics() | {
            f"reward/{name}": value for name, value in self.reward_step.metrics.items()
        }

    def reward(self) -> Reward:
        return Reward(self.reward_step.averaged())

    def shaped(self, reward: Reward) -> Reward:
        return self._with_potential(reward, self.reward_step.averaged())

    def _with_potential(self, reward: Reward, estimate: RewardNetwork) -> Reward:
        if self._transfer:  # One body's way to success would mislead another.
            return reward
        return reward.with_potential(fit_potential(estimate, self.demos, self.learner.replay))

    def final_policy(self) -> Policy:
        if isinstance(self.learner, Imitator):
            return self.learner.best_policy(self.reward_step.averaged().score)
        return self.policy()

    def results(self) -> dict[str, Any]:
        trial = isinstance(self.learner, Imitator) and self.learner.trial(self.reward_step.averaged().score)
        return {"policy_trial": trial} if trial else {}

    def state(self) -> dict[str, Any]:
        return super().state() | {"reward": self.reward_step.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.reward_step.restore(state["reward"])


def regularizers(
    network: RewardNetwork, recipe: Recipe, rng: np.random.Generator, transfer: bool = False
) -> list[Term]:
    """The terms that a recipe adds to every rule's objective. `recipe=paper` adds none."""
    settings = recipe.reward
    terms: list[Term] = []
    if settings.normalize:
        # Whole rollouts come after the random steps, and begin their count anew each time.
        terms.append(InputScales(network, 0 if recipe.rollouts else recipe.policy.random_steps, transfer))
    if settings.match_exogenous:
        terms.append(MatchExogenous(network))
    if settings.history_share:
        terms.append(IdleStarts(network, rng))
    if settings.endings:
        terms.append(Endings(network, rng))
    if settings.saturation:
        terms.append(Saturation(network, settings.saturation))
    if settings.gradient_penalty:
        terms.append(GradientPenalty.suited_to(network, settings.gradient_penalty, rng))
    return terms


def aided_step(
    context: Context,
    learner: SacLearner,
    objective: Callable[[RewardNetwork], Objective],
    kind: type[RewardStep] = RewardStep,
) -> RewardStep:
    """A step on `objective`, the recipe's regularisers, and the user's ranking if there is one."""
    recipe, rng = context.experiment.recipe, context.rng
    network = context.reward_network(context.experiment.reward, recipe.reward)
    own, terms = objective(network), regularizers(network, recipe, rng, context.experiment.transfer)
    if context.ranked is not None:
        terms.append(context.ranked.term(network, rng))
    return kind(own, terms, recipe.reward, rng, lambda: learner.progress)
