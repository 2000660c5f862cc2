"""Learning what each kind of termination is worth."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from mlirl.irl.terms import Comparison, Term, absorbed_share, correlation_root
from mlirl.rewards.ending import EXAMPLES
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.replay import Replay

ENDS = 32
ROWS = 256
ABOVE = 0.5  # how far success lies above the expert's best steps, in twice the reward's deviation
LEAST_SPREAD = 0.02
# In the spread of the expert's ends: noise that leaves an end one of them, and noise that does not.
BLUR, STRAY, STRAY_SHARE = 0.5, 8.0, 0.3


class Endings(Term):
    """Ties the ends' worth to the range of the other rewards.

    Fitted freely, it would dwarf them, since one end stands for a hundred steps and tells the two sides apart
    at once. A new agent then learns only to stay safe: it stands, or hovers.
    """

    def __init__(self, network: RewardNetwork, rng: np.random.Generator) -> None:
        super().__init__(network)
        self.rng = rng
        self._ends: list[tuple[float, Tensor]] = []
        self._doubt = 0.0

    @torch.no_grad()
    def look(self, expert: Replay, agent: Replay) -> None:
        levels, ending, gamma = self._levels(expert, agent), self.network.ending, self.network.gamma
        if ending is None:
            self.network.set_absorbing(levels[0])
            return
        shown = self._last(expert, expert.ends())
        ending.levels.copy_(levels)
        ending.examples.copy_(shown[torch.arange(EXAMPLES) * len(shown) // EXAMPLES])
        ending.spread.copy_(shown.std(0, correction=0).clamp(min=max(0.5 / len(shown), LEAST_SPREAD)))
        # Only where an untrained agent ends easily is there reason to think that an unknown end is a failure.
        early_rate = agent.earliest().terminated.mean()
        self._doubt = STRAY_SHARE * min(1.0, float(early_rate) / expert.end_rate())
        self._root = correlation_root(shown)
        self._ends = []
        for side in (side for side in (expert, agent) if side.end_rate()):
            last = self._last(side, self.rng.choice(side.ends(), ENDS))
            self._ends.append((absorbed_share(side.end_rate(), gamma), ending.offsets(last)))
        rows = expert[self.rng.choice(expert.ends(), ENDS)]
        self._resting = self.network.inputs(rows.next_observations, rows.actions)
        ending.success.copy_(ending.match(ending.examples).mean())
        # The agent's usual end pays 0, so the reward is as right as it can be for one who ignores `ending`.
        self.network.set_absorbing(ending(last).mean())

    def _levels(self, expert: Replay, agent: Replay) -> Tensor:
        inputs = []
        for rows in (expert.split(expert.rows), agent.earliest()):
            at = np.linspace(0, len(rows.actions) - 1, ROWS).astype(int)
            inputs.append(self.network.inputs(rows.observations[at], rows.actions[at]))
        both = self.network(torch.cat(inputs))
        (shown, untrained), unit = both.split(ROWS), 2 * both.std()
        low = torch.minimum(untrained.mean(), shown.mean() - unit / 2)
        return torch.stack([low, shown.quantile(0.95) + ABOVE * unit])

    def _last(self, side: Replay, places: np.ndarray) -> Tensor:
        return self.network.standardize(side[places].next_observations)

    def loss(self, batch: Comparison) -> Tensor:
        ending = self.network.ending
        if ending is None:
            return torch.zeros(())
        (share, shown), *agents = self._ends
        blur, stray = torch.tensor(self.rng.standard_normal((2, *shown.shape), np.float32))
        stray *= torch.tensor(self.rng.random(shown.shape) < 1 / 3)
        sides = [(share, shown), (self._doubt * share, shown + STRAY * stray), *agents]
        odds = ending.odds(torch.stack([ends for _, ends in sides]) + BLUR * blur @ self._root)
        weights = torch.tensor([weight for weight, _ in sides])
        # Time after a success counts as spent in its last state, so that the other rewards lead up to it.
        resting = ending.success * softplus(-2 * self.network(self._resting)).mean()
        return weights @ softplus(torch.cat([-odds[:1], odds[1:]])).mean(1) + share / (1 - share) * resting
