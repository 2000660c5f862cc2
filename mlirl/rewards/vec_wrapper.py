"""A Stable-Baselines3 `VecEnv` wrapper that pays a learned reward."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, iterate
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_normalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from mlirl._core.errors import InputError
from mlirl._io.files import PathLike
from mlirl.rewards.reward import Reward
from mlirl.rewards.wrappers import as_reward, check_caution, end_bonus, flat_actions, flat_observation


class VecLearnedReward(VecEnvWrapper):
    """Pay a learned reward, in one batch a step, and keep each true one in `infos[i]["true_reward"]`.

    `reward_or_path` is a `Reward`, a reward file or a run folder. With `caution`, a reward that has error
    bars pays that many deviations less.
    """

    def __init__(self, venv: VecEnv, reward_or_path: Reward | PathLike, caution: float = 0.0) -> None:
        normalizer = unwrap_vec_normalize(venv)
        if normalizer is not None and (normalizer.norm_obs or normalizer.norm_reward):
            raise InputError(
                "A learned reward needs raw observations and rewards, but this environment normalises them. "
                "Wrap in the other order: VecNormalize(VecLearnedReward(venv, reward))."
            )
        super().__init__(venv)
        self.learned_reward = as_reward(reward_or_path)
        self.learned_reward.check_fits(venv)
        self.caution = check_caution(self.learned_reward, caution)
        self._batch_space = batch_space(self.observation_space, self.num_envs)
        self._observations: np.ndarray | None = None
        self._actions = np.empty(0)

    def reset(self) -> VecEnvObs:
        observations = self.venv.reset()
        self._observations = self._flatten(observations)
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        if self._observations is None:
            raise gym.error.ResetNeeded("Call reset() on the wrapped environment before step().")
        self._actions = flat_actions(self.action_space, actions)
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        assert self._observations is not None
        observations, true_rewards, dones, infos = self.venv.step_wait()
        before, self._observations = self._observations, self._flatten(observations)
        after = self._observations.copy()
        # Where an episode ended, `observations` already belongs to the next one.
        for index in np.flatnonzero(dones):
            after[index] = flat_observation(
                self.observation_space, infos[index]["terminal_observation"], self.learned_reward
            )
        rewards = np.asarray(self.learned_reward(before, self._actions, after), dtype=np.float32)
        if self.caution:
            rewards -= self.caution * self.learned_reward.std(before, self._actions)
        for index in np.flatnonzero(dones):
            if not infos[index].get("TimeLimit.truncated"):
                rewards[index] += end_bonus(self.learned_reward, after[index])
        infos = [{"true_reward": float(true), **info} for true, info in zip(true_rewards, infos, strict=True)]
        return observations, rewards, dones, infos

    def _flatten(self, observations: Any) -> np.ndarray:
        rows = iterate(self._batch_space, observations)
        return np.stack([flat_observation(self.observation_space, row, self.learned_reward) for row in rows])
