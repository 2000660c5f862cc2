"""IQ-Learn (Garg et al. 2021): learn the soft Q-function alone. It implies r = Q(s, a) - gamma V(s').

With the chi-squared regulariser, on batches that mix expert rows with the agent's, the critic minimises

    -E_expert[r] + (1 - gamma) E[V(start)] + E_batch[r^2] / (4 alpha).

The authors estimate the second term in two ways. "start" takes every expert state for a start, and "visited"
puts E_batch[V(s) - gamma V(s')] in its place. Under "visited" the critic gains from any gap between its
values of the expert's action and the policy's, however close they are, and the actor seldom keeps up.

V(s') comes from the target critics. The run saves a reward network that is fitted to r on the side.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mlirl.irl import terms
from mlirl.irl.alternation import Alternation
from mlirl.irl.method import Context
from mlirl.irl.reward_step import RewardStep
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.agent import Agent
from mlirl.sac.kernels.build import kernels_in_bf16
from mlirl.sac.kernels.sac import SacKernel
from mlirl.sac.learner import SacLearner, Scorer
from mlirl.sac.networks import Weights
from mlirl.sac.objectives import Batch, Objective
from mlirl.sac.replay import Transitions
from mlirl.settings import IqLearn

# A regression has no opponent to keep pace with, so it can move faster than an adversarial reward.
FITTING_RATE = 3e-3


def inverse_q_loss(
    q: Tensor, values: Tensor, following: Tensor, expert_rows: int, alpha: float, start_weight: float = 0.0
) -> Tensor:
    """`q` and `values` are (critics, rows), `following` is gamma V(s'), and the expert's rows come first.

    `start_weight` is 1 - gamma for the value term "start", and 0 for "visited".
    """
    rewards = q - following
    value_term = start_weight * values[:, :expert_rows] if start_weight else values - following
    return (
        value_term.mean(1) + rewards.square().mean(1) / (4 * alpha) - rewards[:, :expert_rows].mean(1)
    ).sum()


def absorbing_reward(
    expert_share: float, agent_share: float, alpha: float, value_term: str = "visited"
) -> float:
    """The loss's minimum in the absorbing state, from the shares of time that the two sides spend there.

    Left at 0, it would teach the agent to fall at once under "visited" (Al-Hafez et al. 2023), and under
    "start" never to finish. No episode starts there, so "start" has no value term in it.
    """
    both = expert_share + agent_share
    ahead = 2 * expert_share if value_term == "start" else expert_share - agent_share
    return 2 * alpha * ahead / both if both else 0.0


def inverse_q_agent(expert_rows: int, alpha: float, start_weight: float = 0.0) -> type[Agent]:
    class InverseQAgent(Agent):
        def make_kernel(self) -> SacKernel | None:
            loss = {"EXPERT_ROWS": expert_rows, "ALPHA": alpha, "START_WEIGHT": start_weight}
            return SacKernel.of(self.spaces, self.settings, kernels_in_bf16(self.compute), **loss)

        def make_objective(self, bf16: bool) -> Objective:
            objective = super().make_objective(bf16)

            def critic_loss(
                critic: Weights, actor: Weights, batch: Batch, targets: Tensor, temperature: Tensor
            ) -> tuple[Tensor, Tensor]:
                # For discrete actions, the batch's noise is the mask of the next observations.
                noise = torch.zeros_like(batch.noise) if self.spaces.discrete else batch.noise
                actions, entropy, _ = objective.act(actor, batch.observations, noise)
                q = objective.q(critic, batch.observations, batch.actions)
                values = objective.q(critic, batch.observations, actions) + temperature * entropy
                return inverse_q_loss(q, values, targets, expert_rows, alpha, start_weight), q.mean()

            # One loss serves the continuous and the discrete objective.
            objective.critic_loss = critic_loss  # type: ignore[method-assign]
            return objective

    return InverseQAgent


class ImpliedReward(terms.Objective):
    """Fits the reward network to the critic. Nothing flows back from the network to the learner."""

    def __init__(self, network: RewardNetwork, learner: SacLearner, algo: IqLearn) -> None:
        super().__init__(network)
        self.learner, self.agent, self.algo = learner, learner.agent, algo

    @property
    def scorer(self) -> Scorer:
        return self

    def score(self, rows: Transitions) -> np.ndarray:
        """The critic takes the absorbing state to be worth 0, so every other step gains the difference."""
        learner = self.learner
        if learner.demos is None:
            return np.zeros_like(rows.terminated)
        sides = learner.demos, learner.replay
        expert, agent = (terms.absorbed_share(side.end_rate(), self.agent.gamma) for side in sides)
        return np.full_like(
            rows.terminated, -absorbing_reward(expert, agent, self.algo.alpha, self.algo.value_term)
        )

    @torch.no_grad()
    def implied(self, rows: Transitions) -> Tensor:
        objective, sac, policy = self.agent.objective, self.agent.sac, self.agent.policy
        columns = (
            (rows.observations - policy.mean) / policy.scale,
            rows.actions,
            (rows.next_observations - policy.mean) / policy.scale,
            self.agent.gamma * (1 - rows.terminated),
            self.agent.noise(rows.actions.shape),
        )
        here, actions, there, discounts, noise = (torch.tensor(c, device=self.agent.device) for c in columns)
        actor, views = objective.actor_layout.views(sac.actor.weights), objective.critic_layout.views
        following = objective.soft_value(
            actor, views(sac.target), there, noise, sac.log_temperature.weights.exp()
        )
        return (objective.q(views(sac.critic.weights), here, actions).mean(0) - discounts * following).cpu()

    def loss(self, batch: terms.Comparison) -> Tensor:
        on_expert = batch.expert_rewards - self.implied(batch.expert.rows)
        return torch.cat([on_expert, batch.agent_rewards - self.implied(batch.agent.rows)]).square().mean()


class InverseQLearning(Alternation):
    def __init__(self, context: Context) -> None:
        experiment, algo = context.experiment, context.experiment.algo
        assert isinstance(algo, IqLearn)
        # Whatever the recipe says, the loss has expert rows, and the implied reward is one step's at `gamma`.
        policy = replace(experiment.recipe.policy, expert_share=0.5, n_step=1, initial_gamma=1.0)
        policy = replace(policy, weigh_errors=False, pessimism=1.0, target_entropy=None)
        recipe = replace(experiment.recipe, policy=policy)
        context = replace(context, experiment=replace(experiment, recipe=recipe))
        start_weight = 1 - experiment.gamma if algo.value_term == "start" else 0.0
        agent = context.agent(inverse_q_agent(policy.batch_size // 2, algo.alpha, start_weight))
        learner = SacLearner(agent, context.simulator(), recipe, experiment.steps, context.expert)
        learner.scales_rewards = False
        plain = replace(recipe.reward, learning_rate=FITTING_RATE, endings=False)
        implied = ImpliedReward(context.reward_network(experiment.reward, plain), learner, algo)
        super().__init__(
            context, learner, RewardStep(implied, [], plain, context.rng, lambda: learner.progress)
        )
