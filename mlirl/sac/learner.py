"""SAC as the loop's policy step: gather experience, score it with the current reward, update."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from mlirl._core.spaces import mean_and_scale
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.agent import Agent
from mlirl.sac.copies import Copies
from mlirl.sac.exploration import STRETCH, Explorer
from mlirl.sac.kernels.reward import score_rows
from mlirl.sac.masks import ShownMasks
from mlirl.sac.replay import Replay, Transitions
from mlirl.sac.simulator import Experience, Simulator, Stage
from mlirl.settings import Recipe

RESCALE_EVERY, FEWEST_RESCALINGS, RECENT_STEPS = 1000, 20, 10_000
GOLDEN = (5**0.5 - 1) / 2
# Shares of the run.
STANDARDIZE_UNTIL = 0.5  # A new scale is a new policy, and needs time to be learned again.
ANNEAL_UNTIL = 0.8
CLONING_FROM = 0.6
# No single reward is more than this many units, however rare it is.
LARGEST_REWARD = 100
# Nor is an input so many scales from its mean, though it held still while the scales were measured.
LARGEST_INPUT = 100


class Scorer(Protocol):
    def score(self, rows: Transitions) -> np.ndarray:
        """Each transition's reward, on a scale where the state after a termination pays 0."""


@runtime_checkable
class KernelScorer(Protocol):
    def score_at(self, replay: Replay, places: np.ndarray) -> np.ndarray:
        """`score(replay[places])`, by the reward's kernel."""


class SacLearner:
    """`demos` fill a share of each batch if `follow_demos`, and then also set the observations' scale."""

    expert_from = 0.0  # the share of the run after which they do

    def __init__(
        self,
        agent: Agent,
        experience: Experience,
        recipe: Recipe,
        budget: int,
        demos: Replay | None = None,
        follow_demos: bool = True,
    ) -> None:
        self.agent, self.experience, self.demos = agent, experience, demos
        self.recipe, self.budget = recipe, budget
        self.settings = settings = agent.settings
        self.gamma = agent.gamma  # the task's, which the agent's own reaches during the run
        self.replay = Replay(
            agent.spaces, min(settings.buffer_size, budget), experience.copies, experience.masked
        )
        self._shown_masks = ShownMasks(demos) if demos is not None and experience.masked else None
        self.steps = 0  # spent from the budget, rollouts for the reward included
        followed = demos is not None and follow_demos
        self.expert_rows = int(settings.expert_share * settings.batch_size) if followed else 0
        self.cloning, self.n_step, self.scales_rewards = settings.cloning, settings.n_step, settings.normalize
        self.explorer, self.reward_scale = Explorer(agent.policy, settings, agent.rng), RewardScale()
        if demos is not None and self.expert_rows and settings.normalize:
            agent.policy.mean, agent.policy.scale = mean_and_scale(demos[demos.latest()].observations)

    @property
    def progress(self) -> float:
        return self.steps / self.budget

    @property
    def horizon_share(self) -> float:
        """How far the agent's horizon has grown toward the task's."""
        return self.progress / ANNEAL_UNTIL

    def improve(self, reward: Scorer) -> Replay:
        """One policy improvement. Returns transitions of the agent's behaviour, the latest last."""
        length = self.recipe.improvement_episodes * self.experience.horizon or self.recipe.improvement_steps
        end = min(self.steps + length, self.budget)
        while self.steps < end:
            burst = min(self.settings.burst, end - self.steps)
            self.gather(burst)
            self.steps += burst
            added = self.replay.added
            first = added - burst < max(1, self.settings.random_steps) <= added
            if first or added % min(RESCALE_EVERY, 1 + self.budget // FEWEST_RESCALINGS) < burst:
                self.rescale(reward, first)
            self._update(reward)
        return self._rollouts() if self.recipe.rollouts and self.steps < self.budget else self.replay

    def gather(self, steps: int) -> None:
        simulator = self.experience
        assert isinstance(simulator, Simulator | Copies)
        rows = simulator.explore(self.explorer, self._stage(steps), steps)
        self.replay.extend(rows, simulator.masks)
        if self._shown_masks:
            self._shown_masks.learn(rows, simulator.masks)

    def _stage(self, steps: int) -> Stage:
        """Scales are measured on the random steps, and one long episode may spend them all on its back."""
        added, settings = self.replay.added, self.settings
        longest = STRETCH * (settings.normalize and added + steps < settings.random_steps)
        return Stage(self.progress, added < settings.random_steps, longest, self.budget - self.steps)

    def rescale(self, reward: Scorer, first: bool) -> None:
        """Set the discount and the scales for the next stretch. The `first` follows the random steps."""
        replay, policy = self.replay, self.agent.policy
        self.agent.gamma = annealed(self.settings.initial_gamma, self.gamma, self.horizon_share)
        if self.settings.normalize and (
            first or not (self.expert_rows or self.progress >= STANDARDIZE_UNTIL)
        ):
            # An even stride would meet the same moments of every episode.
            seen = [replay[np.flatnonzero(np.arange(len(replay)) * GOLDEN % 1 < RECENT_STEPS / len(replay))]]
            if self.demos is not None and self.expert_rows:
                seen.insert(0, self.demos.split(self.demos.rows))
            policy.mean, policy.scale = mean_and_scale(*(rows.observations for rows in seen))
        if self.scales_rewards:
            places = replay.latest(10 * RECENT_STEPS)
            recent = np.arange(len(places)) >= len(places) - RECENT_STEPS
            # Terminations are rare and weigh much, so a sample would not do.
            ended, rewards = replay.rows[places, -1], self.score(replay, reward, places)
            self.reward_scale = RewardScale.of(rewards, ended, recent, self.agent.gamma)

    def _update(self, reward: Scorer) -> None:
        settings = self.settings
        owed = (self.replay.added - settings.random_steps) * (settings.utd_ratio or 1) - self.agent.updates
        calls = int(owed // settings.policy_delay)
        if calls > 0:
            if not self.agent.updates:
                # Where a mistake ends the episode, optimism is costly.
                pessimism = 1.0 if self.replay.end_rate() else settings.pessimism
                self.agent.choose_losses(pessimism, settings.weigh_errors)
            rows, rewards = self.draw_scored(reward, calls * settings.policy_delay)
            cloning = np.zeros(rewards.shape, np.float32)
            if self.expert_rows and self.progress >= CLONING_FROM:
                cloning[:, : self.expert_rows] = self.cloning * settings.batch_size / self.expert_rows
            rows, masks = np.split(rows.reshape(calls, -1, rows.shape[-1]), [self.replay.rows.shape[1]], -1)
            if settings.normalize:
                self._bound_inputs(rows)
            self.agent.train(
                self.replay.split(rows),
                rewards.reshape(calls, -1),
                cloning.reshape(calls, -1),
                self.progress,
                masks.reshape(*rows.shape[:2], 2, -1) if masks.size else None,
            )

    def _bound_inputs(self, rows: np.ndarray) -> None:
        # One axis at a time is several times as fast.
        policy, extremes = (
            self.agent.policy,
            self.replay.split(np.stack([rows.min(0).min(0), rows.max(0).max(0)])),
        )
        reach = np.abs(np.vstack([extremes.observations, extremes.next_observations]) - policy.mean).max(0)
        policy.scale = np.maximum(policy.scale, reach / LARGEST_INPUT)

    def draw_scored(self, reward: Scorer, batches: int) -> tuple[np.ndarray, np.ndarray]:
        """Transitions (batches, batch_size, columns), the expert's first in each batch, and their rewards."""
        if self.demos is None or not self.expert_rows or self.progress < self.expert_from:
            return self.sample(self.replay, reward, (batches, self.settings.batch_size))
        own = self.sample(self.replay, reward, (batches, self.settings.batch_size - self.expert_rows))
        expert = self.sample(self.demos, reward, (batches, self.expert_rows))
        return np.concatenate([expert[0], own[0]], 1), np.concatenate([expert[1], own[1]], 1)

    def sample(self, replay: Replay, reward: Scorer, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Transitions that span `n_step` steps, or fewer at an episode's end, and their discounted rewards.

        If the simulator has masks, those before and after each span follow as further columns.
        """
        recency, gamma = self.settings.recency if replay is self.replay else 1, self.agent.gamma
        chain, exists = replay.follow(replay.draw_recent(self.agent.rng, shape, recency), self.n_step)
        discounts = exists * np.float32(gamma) ** np.arange(len(chain), dtype=np.float32)[:, None, None]
        scaled = self.reward_scale(self.score(replay, reward, chain), replay.rows[chain, -1], gamma)
        rewards = (discounts * scaled).sum(0)
        rows = replay.rows[chain[0]]
        if len(chain) > 1:
            first, last = replay.split(rows), replay[chain[-1]]
            first.next_observations[:] = last.next_observations
            # The agent discounts by gamma * (1 - terminated), so the further steps' discount goes in there.
            first.terminated[:] = 1 - (1 - last.terminated) * gamma ** (exists.sum(0) - 1)
        if replay.masks is not None:
            rows = np.concatenate([rows, replay.masks[chain[0], 0], replay.masks[chain[-1], 1]], -1)
        return rows, rewards

    def score(self, replay: Replay, reward: Scorer, places: np.ndarray) -> np.ndarray:
        if isinstance(reward, RewardNetwork) and self.agent.uses_kernels:
            return score_rows(reward, replay, places)
        if isinstance(reward, KernelScorer) and self.agent.uses_kernels:
            return reward.score_at(replay, places)
        return reward.score(replay[places])

    def _rollouts(self) -> Replay:
        simulator = self.experience
        assert isinstance(simulator, Simulator | Copies)
        rows = simulator.rollouts(self.explorer, self._stage(0), self.recipe.rollouts)
        self.steps += len(rows.observations)
        return Replay.holding(self.agent.spaces, rows)

    def state(self) -> dict[str, Any]:
        parts = {name: getattr(self, name).state() for name in ("agent", "experience", "replay", "explorer")}
        return parts | {
            "steps": self.steps,
            "gamma": self.agent.gamma,
            "reward_scale": list(self.reward_scale),
            "n_step": self.n_step,
            "shown_masks": self._shown_masks.state() if self._shown_masks else False,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self.reward_scale = state["steps"], RewardScale(*state["reward_scale"])
        self.agent.gamma, self.n_step = state["gamma"] or self.gamma, state["n_step"] or self.n_step
        for name in ("agent", "experience", "replay", "explorer"):
            getattr(self, name).restore(state[name])
        if self._shown_masks and state["shown_masks"]:
            self._shown_masks.restore(state["shown_masks"])


def annealed(first: float, last: float, share: float) -> float:
    """A discount whose horizon grows geometrically (Schwarzer et al. 2023). It never exceeds `last`.

    With a short horizon the critics soon tell actions apart, and the longer ones start from that policy.
    """
    return last if share >= 1 or first >= last else 1 - (1 - first) ** (1 - share) * (1 - last) ** share


class RewardScale(NamedTuple):
    """Centring (Naik et al. 2024) spares the critic a large constant, beside which actions hardly differ."""

    centre: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, rewards: np.ndarray, ended: np.ndarray, recent: np.ndarray, gamma: float) -> "RewardScale":
        """From many transitions, of which those marked `recent` stand for the present policy."""
        centre = reward_rate(rewards[recent], ended[recent], gamma)
        sizes = np.abs(rewards - centre * _lifetimes(ended, gamma))
        unit = max(2 * float(sizes.mean()), float(sizes.max()) / LARGEST_REWARD)
        # What is left of a constant reward is rounding.
        return cls(centre, unit if unit > 1e-5 * abs(centre) else abs(centre) or 1.0)

    def __call__(self, rewards: np.ndarray, ended: np.ndarray, gamma: float) -> np.ndarray:
        return (rewards - self.centre * _lifetimes(ended, gamma)) / self.unit


def reward_rate(rewards: np.ndarray, ended: np.ndarray, gamma: float) -> float:
    """The mean reward of a step, counting the steps after each termination."""
    return float(rewards.sum(dtype=float) / _lifetimes(ended, gamma).sum(dtype=float))


def _lifetimes(ended: np.ndarray, gamma: float) -> np.ndarray:
    """The steps that each transition stands for. The time after a termination is shifted like any other."""
    return 1 + gamma / (1 - gamma) * ended
