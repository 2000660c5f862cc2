"""Are there enough demonstrations to learn a reward from?"""

import gymnasium as gym
import numpy as np

from mlirl._core.spaces import Spaces, time_limit
from mlirl.demos import Demonstrations
from mlirl.training.plausibility import RESET_SEED

STEPS_AN_INPUT = 10
SHORTEST_SHARE = 0.1  # of the time limit, for episodes that were cut off
FEWEST_CIRCUMSTANCES = 5


def too_little(demos: Demonstrations, env: gym.Env) -> str | None:
    """What is lacking and what to do about it, or None."""
    spaces, longest = Spaces.of(env), max(map(len, demos.episodes))
    if demos.steps < STEPS_AN_INPUT * spaces.observation_size:
        return (
            f"The demonstrations are too few: {demos.steps} steps, for observations of "
            f"{spaces.observation_size} numbers. The reward may fit their accidents. Record more."
        )
    limit = time_limit(env) or 0
    if longest < SHORTEST_SHARE * limit and not any(episode.terminated for episode in demos.episodes):
        return (
            f"The demonstrations are too short: the longest is cut off after {longest} of an episode's "
            f"{limit} steps, so the reward may not learn where they lead. Record whole episodes."
        )
    if len(demos) < FEWEST_CIRCUMSTANCES:
        fixed = np.all([np.ptp(episode.observations, axis=0) == 0 for episode in demos.episodes], 0)
        starts = [spaces.flatten(env.reset(seed=RESET_SEED + index)[0]) for index in range(10)]
        if len(columns := np.flatnonzero(fixed & (np.ptp(starts, axis=0) > 0))):
            return (
                f"The demonstrations are too few: observation {columns[0]} is drawn anew for each episode, "
                f"as a goal is, and they show at most {len(demos)} of its values. Record twenty or more."
            )
    return None
