"""The loop that every reward-learning rule runs, and the usual parts to run it with."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mlirl._core.loop import ml_irl
from mlirl.irl.aids import aids
from mlirl.irl.circumstances import TWIN_SHARE
from mlirl.irl.inferred_actions import InferringLearner
from mlirl.irl.method import Context, SacMethod
from mlirl.irl.ranked import CLONING_TRUST
from mlirl.irl.reward_step import RewardStep
from mlirl.irl.selection import SelectThenFit, SparseLinearStep, linear_settings
from mlirl.irl.sharpening import sharpen
from mlirl.irl.terms import Objective, Term
from mlirl.rewards import Reward
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.learner import SacLearner


class Alternation(SacMethod):
    """One policy improvement by `learner`, then one `reward_step`. A rule chooses the two."""

    def __init__(
        self, context: Context, learner: SacLearner, reward_step: RewardStep | SelectThenFit
    ) -> None:
        self.demos, self.learner, self.reward_step = context.aims, learner, reward_step
        self._sharpness = context.experiment.recipe.reward.sharpness
        if context.ranked is not None:
            learner.cloning *= CLONING_TRUST
            self._sharpness = 0.0  # The best of such demonstrations is not the top.
        self._iterations = ml_irl(learner, reward_step, self.demos)

    def advance(self) -> None:
        next(self._iterations)

    def metrics(self) -> dict[str, float]:
        return super().metrics() | {
            f"reward/{name}": value for name, value in self.reward_step.metrics.items()
        }

    def reward(self) -> Reward:
        return Reward(self.finished_network())

    def finished_network(self) -> RewardNetwork:
        network = self.reward_step.reusable()
        sharpen(network, self._sharpness, self.demos, self.learner.replay)
        return network

    def state(self) -> dict[str, Any]:
        return super().state() | {"reward": self.reward_step.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.reward_step.restore(state["reward"])


def imitator(context: Context) -> SacLearner:
    """SAC in the simulator, with as much help from the demonstrations as the recipe gives it."""
    assert context.demos is not None
    recipe, steps = context.experiment.recipe, context.experiment.steps
    twin_share = TWIN_SHARE * recipe.reward.same_circumstances
    shared = context.agent(), context.simulator(twin_share), recipe, steps, context.expert
    if not context.demos.has_actions and recipe.policy.infer_actions and recipe.policy.expert_share:
        return InferringLearner(*shared)
    return SacLearner(*shared, context.demos.has_actions)


def shared_terms(context: Context, network: RewardNetwork) -> list[Term]:
    """The recipe's aids, and the user's ranking if there is one."""
    terms = aids(network, context.experiment.recipe, context.rng)
    return terms if context.ranked is None else [*terms, context.ranked.term(network, context.rng)]


def aided_step(
    context: Context, learner: SacLearner, objective: Callable[[RewardNetwork], Objective]
) -> RewardStep | SelectThenFit:
    """A step on `objective` and the recipe's aids, after the selection phase if the recipe has one."""
    form, recipe, rng = context.experiment.reward, context.experiment.recipe, context.rng
    selection = recipe.selection

    def linear_step(share: float, average_share: float) -> SparseLinearStep:
        settings = linear_settings(recipe.reward, selection, average_share)
        linear = context.reward_network(replace(form, model="linear"), settings)
        own = selection.sparsity, recipe.policy.random_steps
        return SparseLinearStep(linear, settings, rng, lambda: learner.progress / share, *own)

    if selection.share and form.model == "linear":
        return linear_step(1.0, recipe.reward.average_share)
    network = context.reward_network(form, recipe.reward)
    own, shared = objective(network), shared_terms(context, network)
    step = RewardStep(own, shared, recipe.reward, rng, lambda: learner.progress)
    return SelectThenFit(linear_step(selection.share, 1.0), step, selection.keep) if selection.share else step
