"""Inverse RL on a Gymnasium task's table: a reward for arriving in each state, from demonstrations alone."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Floats
from mlirl.estimation.fit import estimate
from mlirl.estimation.flexible import Penalized
from mlirl.estimation.model import ChoiceModel, as_panel
from mlirl.estimation.panel import Panel, episodes_as_panel
from mlirl.estimation.result import Estimate
from mlirl.estimation.settings import TABULAR_GAMMA
from mlirl.estimation.simulate import RowSampler
from mlirl.tabular import MDP, policy_evaluation, policy_iteration
from mlirl.tabular.bellman import chosen
from mlirl.tabular.gym_tables import GymTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_FEATURES = 5 * 10**7
LONGEST_EPISODE = 1000


@dataclass(frozen=True, eq=False)
class StateRewards:
    """A learned `reward` for arriving in each state, and the fitted agent's likeliest actions as `policy`."""

    table: GymTable
    fit: Estimate

    @property
    def reward(self) -> Floats:
        return self.fit.theta[0] + self.fit.theta[1:]

    @property
    def policy(self) -> np.ndarray:
        return self.fit.policy[:-1].argmax(axis=1)

    def returns(self) -> dict[str, float]:
        """Discounted returns on the task's own reward, and `normalized_score`: 0 at random, 1 at best.

        "learned" follows `policy`. "replanned" is optimal for the learned reward, with no entropy.
        """
        mdp, model = self.table.mdp, self.fit.model
        policies = {
            "learned": np.append(self.policy, 0),
            "replanned": policy_iteration(model.at(self.fit.theta), model.gamma).policy,
            "optimal": policy_iteration(mdp, model.gamma).policy,
            "random": mdp.uniform_policy,
        }
        found = {}
        for name, policy in policies.items():
            if policy.ndim == 1:  # After the end, the model allows actions that the table may not list.
                policy = np.where(chosen(mdp.allowed, policy), policy, mdp.allowed.argmax(axis=1))
            found[f"{name}_return"] = float(
                self.table.start @ policy_evaluation(mdp, policy, model.gamma)[:-1]
            )
        learned, _, best, random = found.values()
        return found | {"normalized_score": (learned - random) / (best - random) if best > random else np.nan}

    def plot(self) -> "Figure":
        """Heat maps of the reward and of its values, with the policy. States that no move enters are grey."""
        from mlirl.tabular.heat_map import heat_maps

        model = self.fit.model
        reward = np.where(model.features[:, :, 1:].any(axis=(0, 1)), self.reward, np.nan)
        value = model.solve(self.fit.theta).value[:-1]
        return heat_maps(self.table, {"learned reward": (reward, None), "its value": (value, self.policy)})


def learn_state_rewards(
    table: GymTable, demos: Any, *, gamma: float = TABULAR_GAMMA, ridge: float | None = None, seed: int = 0
) -> StateRewards:
    """`table` is from `gym_table`, and `demos` are `Demonstrations`, a panel or a table of one."""
    model = arrival_model(table, gamma)
    panel = (
        episodes_as_panel(demos.episodes, "demos") if hasattr(demos, "episodes") else as_panel(model, demos)
    )
    fit = estimate(Penalized(model, ridge=ridge), choices_only(table, panel), seed=seed)
    return StateRewards(table, fit)


def arrival_model(table: GymTable, gamma: float) -> ChoiceModel:
    """The task's moves without its rewards. The parameters are a step's reward, and each state's beyond it.

    After the end every action stays open, so that going on earns no more entropy than ending does.
    """
    n, actions, moves = table.n_states, table.mdp.n_actions, table.moves
    if not 0 <= gamma < 1:
        raise InputError(
            f"gamma is {gamma}, but learning a reward for each state needs it from 0 to below 1."
        )
    if n * actions * n > MOST_FEATURES:
        raise InputError(
            f"{table.name} has {n} states, too many for a reward each. Give features in a ChoiceModel, or "
            "learn a network with env=gym."
        )
    onward = moves["state"][~(moves["ends"] & (moves["next"] == moves["state"]))]
    live = np.isin(np.arange(n + 1), onward)
    # States such as FrozenLake's holes keep those who fall in. Other ends lead to the added state.
    following = np.where(moves["ends"] & live[moves["next"]], n, moves["next"])
    chances = moves["chance"] * live[moves["state"]]
    idle = np.flatnonzero(~live.repeat(actions))
    staying = sparse.csr_array((np.ones(len(idle)), (idle, idle // actions)), table.mdp.transitions.shape)
    transitions = table.matrix(chances, following) + staying
    arrivals = table.matrix(chances, moves["next"]).toarray()[:, :n]
    features = np.c_[arrivals.sum(axis=1), arrivals].reshape(n + 1, actions, -1)
    mdp = MDP(
        transitions.toarray() if n < 200 else transitions,
        np.where(table.mdp.allowed | ~live[:, None], 0, -np.inf),
    )
    names = ["step", *(f"state_{state}" for state in range(n))]
    return ChoiceModel(mdp=mdp, features=features, names=names, gamma=gamma)


def optimal_episodes(table: GymTable, gamma: float, episodes: int, seed: int) -> Panel:
    """Demonstrations by the policy that is optimal for the task's own reward."""
    mdp, generator = table.mdp, np.random.default_rng(seed)
    policy, move, rows = policy_iteration(mdp, gamma).policy, RowSampler(mdp.transitions), []
    unit, state = np.arange(episodes), generator.choice(table.n_states, episodes, p=table.start)
    for period in range(table.time_limit or LONGEST_EPISODE):
        rows.append([unit, np.full(len(unit), period), state, policy[state]])
        state = move(state * mdp.n_actions + policy[state], generator.random(len(unit)))
        unit, state = unit[state < table.n_states], state[state < table.n_states]
    return Panel.from_arrays(**dict(zip(("unit", "period", "state", "action"), np.hstack(rows), strict=True)))


def choices_only(table: GymTable, panel: Panel) -> Panel:
    """The table gives the transitions, and numbers an episode's last state in its own way."""
    panel.check_within(table.n_states, table.mdp.n_actions)
    return replace(panel, next_state=None)
