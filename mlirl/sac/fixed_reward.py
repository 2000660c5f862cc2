"""SAC on a reward that never changes, so that each transition is scored once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlirl.sac.agent import Agent
from mlirl.sac.learner import RECENT_STEPS, SacLearner
from mlirl.sac.replay import Replay, Transitions
from mlirl.sac.simulator import Experience
from mlirl.settings import Recipe

GUIDED_UNTIL = 0.95  # a share of the run
GAIT_START = 0.6  # a share of the horizon's growth
RARE_FAILURES = 0.003  # terminations a step
WORTH_GOING_ON = 0.1  # a step's mean reward, in the critics' units, above which a termination is a failure


class FixedRewardLearner(SacLearner):
    """`reward` scores the transitions that were just gathered, and `potential` their next observations.

    While the agent's discount g is below the task's gamma, it is paid (gamma - g) potential(next) on top.
    At that discount this has the same best policy as the shaped reward, and the potential stands for the
    future beyond the agent's horizon (Cheng, Kolobov and Swaminathan 2021). At gamma nothing is left of it.
    """

    def __init__(
        self,
        agent: Agent,
        experience: Experience,
        recipe: Recipe,
        budget: int,
        reward: Callable[[Transitions], Any],
        potential: Callable[[np.ndarray], Any] | None = None,
        demos: Replay | None = None,
        gait: bool = False,
    ) -> None:
        super().__init__(agent, experience, recipe, budget, demos)
        self._reward, self._potential, self._gait, self.cloning = reward, potential, gait, 0.0
        self._scores = np.zeros((self.replay.capacity, 2), np.float32)
        self._demos_scores = self._scores[:0] if demos is None else self._scored(demos.split(demos.rows))

    @property
    def horizon_share(self) -> float:
        """A potential guides only while the horizon is short, so with one it grows late.

        A gait's starts longer instead: a body that is paid for speed and sees no further lunges and falls.
        """
        usual = super().horizon_share
        if not self._potential:
            return usual
        return GAIT_START + (1 - GAIT_START) * usual if self._gait else (self.progress / GUIDED_UNTIL) ** 3

    def _scored(self, rows: Transitions) -> np.ndarray:
        ahead = (1 - rows.terminated) * (self._potential(rows.next_observations) if self._potential else 0)
        return np.stack(np.broadcast_arrays(self._reward(rows), ahead), -1, dtype=np.float32)

    def gather(self, steps: int) -> None:
        super().gather(steps)
        places = self.replay.latest(steps)
        self._scores[places] = self._scored(self.replay[places])

    def improve(self, reward: Any = None) -> Replay:
        return super().improve(reward)

    def rescale(self, reward: Any, first: bool) -> None:
        """Several steps in a target spread news of a failure sooner, but blame the policy for its exploring.

        Once failures are rare, that only makes it timid.
        """
        super().rescale(reward, first)
        rare = self.replay.end_rate() > 0 and self.replay.end_rate(RECENT_STEPS) < RARE_FAILURES
        if rare and self.reward_scale.centre > WORTH_GOING_ON * self.reward_scale.unit:
            self.n_step = 1

    def score(self, replay: Replay, reward: Any, places: np.ndarray) -> np.ndarray:
        scores = (self._scores if replay is self.replay else self._demos_scores)[places]
        return scores[..., 0] + np.float32(self.gamma - self.agent.gamma) * scores[..., 1]

    def state(self) -> dict[str, Any]:
        return super().state() | {"scores": self._scores[: len(self.replay)]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._scores[: len(self.replay)] = state["scores"]
