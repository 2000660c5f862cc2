"""Offline ML-IRL (Zeng, Li, Garcia and Hong 2023): fit the dynamics, then run the same loop inside them.

The policy maximises r(s, a) - U(s, a) and its entropy, where U grows with the model's uncertainty. U does not
depend on the reward's weights, so the reward's gradient is the same as with a simulator.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from mlirl._core.loop import ml_irl
from mlirl.irl.alternation import Alternation, aided_step
from mlirl.irl.exogenous import MatchExogenous, moves_alike
from mlirl.irl.method import Context
from mlirl.irl.offline.adoption import Adoption
from mlirl.irl.offline.imagination import BRANCHES, Imagination
from mlirl.irl.offline.past import LoggedLikelihood
from mlirl.irl.offline.world_model import WorldModel
from mlirl.irl.reward_step import RewardStep
from mlirl.sac.learner import SacLearner, Scorer
from mlirl.sac.replay import Replay
from mlirl.settings import OfflineMlIrl

log = logging.getLogger(__name__)

FIT_STEPS_AN_ITERATION = 200
IMAGINED_ROWS, CONTROL_ROWS = 250_000, 1000
# The shares of a run at which logged episodes are chosen anew. The saved reward is a mean of what follows.
ADOPTIONS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
LOGGED_PAST = 0.5  # of the reward's sample of the agent's past


class ConservativeLearner(SacLearner):
    """`replay` holds lane 0, for the reward step. The policy learns from all lanes, in `imagined`."""

    experience: Imagination

    def __init__(self, context: Context, experience: Imagination, demos: Replay) -> None:
        assert context.demos is not None
        # A model has no whole episodes to offer, so the replay always stands for the agent.
        recipe, steps = replace(context.experiment.recipe, rollouts=0), context.experiment.steps
        super().__init__(context.agent(), experience, recipe, steps, demos, context.demos.has_actions)
        self.imagined = Replay(context.spaces, min(IMAGINED_ROWS, (1 + BRANCHES) * steps))
        self.uncertainty = np.zeros(self.imagined.capacity, np.float32)

    @property
    def _untrained(self) -> bool:
        return self.replay.added < self.settings.random_steps

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Lane 0 starts where the expert was, so it must explore if the reward is to see mistakes."""
        step = self.experience.episode_steps
        own = self.explorer.act(observations[0], step, self.progress, self._untrained)
        return np.vstack([own, self.agent.policy.act(observations[1:], self.agent.rng)])

    def gather(self, steps: int) -> None:
        rows, uncertainty = self.experience.roll(self.act, steps, self._untrained)
        self.replay.extend(self.replay.split(rows[:, 0]))
        # Lane after lane, so that consecutive rows are consecutive steps.
        places = self.imagined.extend(self.imagined.split(np.concatenate(rows.swapaxes(0, 1))))
        self.uncertainty[places] = uncertainty.T.ravel()

    def draw_scored(self, reward: Scorer, batches: int) -> tuple[np.ndarray, np.ndarray]:
        """Each batch holds expert rows, logged rows, then imagined ones."""
        assert self.demos is not None
        own = self.settings.batch_size - self.expert_rows
        logged = int(self.experience.algo.logged_share * own)
        shares = (
            (self.demos, self.expert_rows),
            (self.experience.model.data, logged),
            (self.imagined, own - logged),
        )
        parts = [self.sample(replay, reward, (batches, count)) for replay, count in shares if count]
        rows, rewards = (np.concatenate(column, 1) for column in zip(*parts, strict=True))
        return rows, rewards

    def score(self, replay: Replay, reward: Scorer, places: np.ndarray) -> np.ndarray:
        """Every row is paid the learned reward. A recorded one needs no model, and so bears no penalty."""
        rewards = super().score(replay, reward, places)
        if replay is self.imagined:
            return rewards - self.experience.algo.penalty * self.uncertainty[places]
        return rewards

    def state(self) -> dict[str, Any]:
        held = self.uncertainty[: len(self.imagined)]
        return super().state() | {"imagined": self.imagined.state(), "uncertainty": held}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.imagined.restore(state["imagined"])
        self.uncertainty[: len(self.imagined)] = state["uncertainty"]


class ModelBasedMlIrl(Alternation):
    """The first iterations fit the model, and spend none of the experiment's `steps`."""

    learner: ConservativeLearner

    def __init__(self, context: Context) -> None:
        algo = context.experiment.algo
        assert (
            isinstance(algo, OfflineMlIrl) and context.demos is not None and context.transitions is not None
        )
        experiment, self.context = context.experiment, context
        self.adoption = Adoption(context.demos, context.transitions, context.spaces, experiment.gamma)
        data = self.adoption.log
        self._has_log = not np.array_equal(data.rows, context.expert.rows)
        if context.demos.has_actions and self._has_log:
            logged, data = data, Replay(context.spaces, len(data) + len(context.expert))
            for part in (logged, context.expert):
                data.extend(part.split(part.rows))
        # Without actions nothing tells skill from luck, and a ranking has said what to follow.
        self._adopts = self._has_log and context.demos.has_actions and context.ranked is None
        budget = algo.model_steps or max(1, experiment.steps // 4)
        self.model = WorldModel(data, algo.members, algo.model_width, budget, context.rng)
        learner = ConservativeLearner(context, Imagination(self.model, context.demos, algo), context.expert)
        super().__init__(context, learner, self._new_step(context, learner))

    def _new_step(self, context: Context, learner: SacLearner) -> RewardStep:
        share = LOGGED_PAST * context.experiment.recipe.reward.history_share * self._has_log
        past = self.adoption.log, self.adoption.places(chosen=False), share, context.rng
        return aided_step(context, learner, lambda network: LoggedLikelihood(network, *past))

    def _iterate(self) -> None:
        learner, before = self.learner, self.learner.progress
        next(ml_irl(learner, self.reward_step, self.demos))
        share, due = (
            learner.experience.algo.adopted_share,
            (before < at <= learner.progress for at in ADOPTIONS),
        )
        if self._adopts and share and learner.agent.updates and any(due):
            reward = self.reward_step.model
            self.adoption.choose(lambda rows: learner.score(rows, reward, rows.latest()), share)
            learned = self.reward_step.state()
            self._follow_adopted()
            self.reward_step.restore(learned)

    def _follow_adopted(self) -> None:
        """The reward step is made anew, since its terms keep what they have seen of the expert."""
        demos = self.adoption.joined()
        context = replace(self.context, demos=demos)
        self.demos = self.learner.demos = context.expert
        self.learner.experience.start_from(demos)
        self.reward_step = self._new_step(context, self.learner)

    def advance(self) -> None:
        model = self.model
        if model.fitted:
            return self._iterate()
        if model.steps == 0:
            log.info(f"Fitting the dynamics to {len(model.training):,} rows, in {model.budget:,} steps.")
        model.fit(FIT_STEPS_AN_ITERATION)
        if model.fitted and (error := model.report()["error"]) is not None:
            log.info(f"On held-out rows the model's error is {error:.1%} of the spread of one step's change.")
        if model.fitted and self._has_log:  # Only a log shows other choices than the expert's.
            self._find_exogenous()

    def _find_exogenous(self) -> None:
        """An input may answer to a choice only where the expert goes, so both sides are asked."""
        model, sides = self.model, (self.demos, self.adoption.log)
        controlled = np.any([model.controlled(side[side.evenly(CONTROL_ROWS)]) for side in sides], 0)
        for term in self.reward_step.terms:
            if isinstance(term, MatchExogenous):
                term.assume(model.moves & ~controlled & moves_alike(*sides))

    def metrics(self) -> dict[str, float]:
        recent = self.learner.uncertainty[self.learner.imagined.latest(1000)]
        own = {"model/uncertainty": float(recent.mean())} if len(recent) else {}
        return super().metrics() | own | {"model/adopted_steps": self._adopted_steps}

    @property
    def _adopted_steps(self) -> int:
        return int(self.adoption.lengths @ self.adoption.chosen)

    def results(self) -> dict[str, Any]:
        return super().results() | {"model": self.model.report(), "adopted_steps": self._adopted_steps}

    def state(self) -> dict[str, Any]:
        return super().state() | {"adopted": self.adoption.chosen}

    def restore(self, state: dict[str, Any]) -> None:
        if np.any(state["adopted"]):
            self.adoption.chosen = state["adopted"]
            self._follow_adopted()
        super().restore(state)
