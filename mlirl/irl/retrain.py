"""A new agent that has a frozen reward, with its shaping, and nothing else."""

from dataclasses import replace

import numpy as np

from mlirl.irl.method import Context, SacMethod
from mlirl.sac.agent import Agent
from mlirl.sac.fixed_reward import FixedRewardLearner
from mlirl.sac.replay import Transitions
from mlirl.settings import PolicySettings, Retrain


class Retraining(SacMethod):
    """With `replay_demos`, the demonstrated transitions fill a share of each batch. They are not cloned."""

    learner: FixedRewardLearner

    def __init__(self, context: Context) -> None:
        experiment, reward, algo = context.experiment, context.reward, context.experiment.algo
        assert reward is not None and isinstance(algo, Retrain)

        def estimate(rows: Transitions) -> np.ndarray:
            steps = rows.observations, context.spaces.decode(rows.actions)
            values = reward(*steps) - (algo.caution * reward.std(*steps) if algo.caution else 0)
            return values + rows.terminated * reward.ending(rows.next_observations)

        settings, demos = experiment.recipe.policy, context.expert if algo.replay_demos else None
        if demos is not None:
            settings = replace(settings, expert_share=settings.expert_share or PolicySettings.expert_share)
        agent = Agent(context.spaces, settings, experiment.gamma, experiment.compute, context.rng)
        potential = reward.potential if algo.shaping and reward.has_potential else None
        task = context.simulator(), experiment.recipe, experiment.steps
        self.learner = FixedRewardLearner(agent, *task, estimate, potential, demos, reward.has_ramp)

    def advance(self) -> None:
        self.learner.improve()
