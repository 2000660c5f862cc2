"""For demonstrations without actions: infer them from the agent's own experience (Torabi et al. 2018)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mlirl.irl.adam import adam_state, restore_adam
from mlirl.sac.learner import SacLearner
from mlirl.sac.replay import Replay, Transitions

WIDTH, BATCH, WINDOW, LEARNING_RATE = 96, 128, 20_000, 2e-3
STEPS_PER_FIT, STEPS_PER_RELABEL = 10, 500


class InferringLearner(SacLearner):
    """Fits which action leads from one observation to the next, and writes its guesses into `demos`."""

    demos: Replay

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # An agent held hard to wrong guesses is slow to gather the steps that would correct them.
        self.cloning *= self.settings.inferred_trust
        if not self.settings.cut_if_inferred:
            self.longest_episode = 0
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
