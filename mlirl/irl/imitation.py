"""The learner that imitates: SAC with the expert's transitions in its batches, and a clone to beat."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mlirl.irl.adam import adam_state, restore_adam
from mlirl.irl.cloning import BehaviourCloning
from mlirl.irl.exogenous import TWIN_SHARE
from mlirl.irl.method import Context
from mlirl.sac.learner import SacLearner, reward_rate
from mlirl.sac.policy import LOG_STD_MIN, Policy
from mlirl.sac.replay import Replay, Transitions

CANDIDATES = "clone", "robust_clone", "actor"
TRIAL_SHARE, FEWEST_TRIAL_STEPS = 0.05, 200  # of the run, for each of them
# A clone makes so many passes through the data, within these shares of the run's steps.
CLONING_EPOCHS, CLONING_SHARES, MOST_CLONING_STEPS = 100, (0.05, 0.2), 20_000
# For the inverse model.
WIDTH, BATCH, WINDOW, LEARNING_RATE = 96, 128, 20_000, 2e-3
STEPS_PER_FIT, STEPS_PER_RELABEL = 10, 500
# An agent held hard to wrong guesses is slow to gather the steps that would correct them.
INFERRED_TRUST = 0.15


def imitator(context: Context) -> "Imitator":
    """SAC in the simulator, with as much help from the demonstrations as the recipe gives it."""
    assert context.demos is not None
    follows = context.experiment.recipe.policy.expert_share and not context.experiment.transfer
    return InferringImitator(context) if follows and not context.demos.has_actions else Imitator(context)


class Imitator(SacLearner):
    """The run's last steps are a trial: two clones of the demonstrations act, and then the actor.

    None has noise. Where a task needs precision, the critics' errors can pull the actor off actions that
    cloning gets right. The learned reward says which did best, and that policy is kept.
    """

    demos: Replay
    # Until then the agent makes the mistakes that a new one would, and so the reward learns to avoid them.
    expert_from = 0.4

    def __init__(self, context: Context) -> None:
        recipe, steps = context.experiment.recipe, context.experiment.steps
        agent, simulator = context.agent(), context.simulator(TWIN_SHARE * recipe.reward.match_exogenous)
        # Another body cannot repeat the expert's transitions.
        super().__init__(agent, simulator, recipe, steps, context.expert, not context.experiment.transfer)
        self._context, long_enough = (
            context,
            TRIAL_SHARE * steps >= max(1 + context.expert.episode_steps().max(), FEWEST_TRIAL_STEPS),
        )
        self._holds_trial = bool(self.cloning and self.expert_rows and long_enough)
        self._tried: list[tuple[int, Policy]] = []  # each with the count of steps before its turn

    def gather(self, steps: int) -> None:
        turns = self._holds_trial * sum(self.progress >= 1 - left * TRIAL_SHARE for left in (3, 2, 1))
        if turns < len(self._tried):  # A finished run has been given more steps.
            self._tried = []
        if turns > len(self._tried):
            name = CANDIDATES[len(self._tried)]
            policy = self.agent.policy.copy() if name == "actor" else self._clone(name == "robust_clone")
            self._tried.append((self.replay.added, policy))
            self.experience.begin_episode()  # type: ignore[attr-defined]
        self.explorer.policy = _without_noise(self._tried[-1][1]) if self._tried else self.agent.policy
        super().gather(steps)

    def _clone(self, robust: bool) -> Policy:
        wanted = CLONING_EPOCHS * len(self.demos) / self.settings.batch_size
        steps = min(int(self.budget * np.clip(wanted / self.budget, *CLONING_SHARES)), MOST_CLONING_STEPS)
        cloning = BehaviourCloning(self._context, steps, robust)
        while cloning.steps < cloning.budget:
            cloning.advance()
        return cloning.policy()

    def trial(self, score: Callable[[Transitions], np.ndarray]) -> dict[str, float]:
        """The mean reward of a step for each of the `CANDIDATES`, or nothing if there was no trial."""
        if len(self._tried) < 2 or self.steps < self.budget:
            return {}
        first, *later = (start - self.replay.added for start, _ in self._tried)
        turns = [self.replay[part] for part in np.split(self.replay.latest(-first), later) if len(part)]
        rates = [reward_rate(score(rows), rows.terminated, self.gamma) for rows in turns]
        names = *CANDIDATES[: len(later)], "actor"
        return dict(zip(names, rates, strict=True)) if len(rates) == len(names) else {}

    def best_policy(self, score: Callable[[Transitions], np.ndarray]) -> Policy:
        rates = self.trial(score)
        if not rates or rates["actor"] == max(rates.values()):
            return self.agent.policy
        return self._tried[int(np.argmax(list(rates.values())))][1]

    def state(self) -> dict[str, Any]:
        tried = {str(start): policy.arrays() for start, policy in self._tried}
        return super().state() | {"tried": tried}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        spaces = self.agent.spaces
        self._tried = sorted(
            (int(at), Policy.from_arrays(spaces, held)) for at, held in state["tried"].items()
        )


def _without_noise(policy: Policy) -> Policy:
    policy, size = policy.copy(), policy.spaces.action_size
    for name, least in (("w2", 0), ("b2", LOG_STD_MIN)):
        if policy.spaces.discrete:
            policy.weights[name] *= 1000
        else:
            policy.weights[name][:, size:] = least
    return policy


class InferringImitator(Imitator):
    """For demonstrations without actions, an inverse model guesses them (Torabi et al. 2018).

    It is fitted to the agent's own steps, and its guesses are written into `demos`.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.cloning *= INFERRED_TRUST
        spaces, shown = self.agent.spaces, self.demos.split(self.demos.rows)
        changes = shown.next_observations - shown.observations
        # Changes are far smaller than observations, so the usual floor on a scale would flatten them.
        self._change_scale = np.maximum(changes.std(0), 0.02 * self.agent.policy.scale)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(int(self.agent.rng.integers(2**31)))
            first, last = nn.Linear(2 * spaces.observation_size, WIDTH), nn.Linear(WIDTH, spaces.action_size)
            self._model = nn.Sequential(first, nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU(), last)
        self._optimizer = torch.optim.Adam(self._model.parameters(), LEARNING_RATE, fused=True)

    def gather(self, steps: int) -> None:
        before = self.replay.added
        super().gather(steps)
        for _ in range(self.replay.added // STEPS_PER_FIT - before // STEPS_PER_FIT):
            rows = self.replay[self.replay.draw(self.agent.rng, BATCH, WINDOW)]
            self._optimizer.zero_grad()
            nn.functional.mse_loss(self._guess(rows), torch.tensor(rows.actions)).backward()
            self._optimizer.step()
        if self.replay.added // STEPS_PER_RELABEL > before // STEPS_PER_RELABEL:
            self._relabel()

    def _guess(self, rows: Transitions) -> Tensor:
        policy, changes = self.agent.policy, rows.next_observations - rows.observations
        inputs = np.hstack([(rows.observations - policy.mean) / policy.scale, changes / self._change_scale])
        return self._model(torch.tensor(inputs))

    @torch.no_grad()
    def _relabel(self) -> None:
        spaces, shown = self.agent.spaces, self.demos.split(self.demos.rows)
        # The round trip clips to the action box, or picks one discrete action.
        shown.actions[:] = spaces.encode(spaces.decode(self._guess(shown).numpy()))

    def state(self) -> dict[str, Any]:
        guesses = self.demos.split(self.demos.rows).actions
        return super().state() | {"inverse_model": adam_state(self._optimizer), "guesses": guesses}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        restore_adam(self._optimizer, state["inverse_model"])
        self.demos.split(self.demos.rows).actions[:] = state["guesses"]
