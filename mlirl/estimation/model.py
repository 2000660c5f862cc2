"""A tabular choice model: logit choices that are soft-optimal for a reward linear in its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.special import logsumexp

from mlirl._core.errors import InputError
from mlirl.estimation.basics import GAMMA, Flags, Floats, Integers, parameter_vector
from mlirl.estimation.evidence import Evidence
from mlirl.estimation.panel import UNKNOWN, Panel
from mlirl.estimation.panel_files import read_panel
from mlirl.estimation.result import Estimate
from mlirl.estimation.simulate import simulate_panel
from mlirl.tabular import MDP, SoftSolution, soft_policy_iteration
from mlirl.tabular.checks import as_floats, check_any_discount, check_count, state_vector
from mlirl.tabular.ending import final_states
from mlirl.tabular.finite import unrolled
from mlirl.tabular.mdp import expected


class Visits(NamedTuple):
    """What a fit keeps of its panel, by the states of the stationary model."""

    counts: Floats  # of each action that was scored
    start: Floats  # the units that began there

    @classmethod
    def of(cls, panel: Panel, counts: Floats, weights: Floats | None = None) -> "Visits":
        """`panel` is located in the model. `weights`, one a unit, replace its own."""
        weights = panel.weights[panel.first] if weights is None else weights
        return cls(counts, np.bincount(panel.state[panel.first], weights, len(counts)).astype(float))


class FirstStage(NamedTuple):
    """A model whose transitions are settled, and how well they fit the panel."""

    model: "ChoiceModel"
    log_likelihood: float
    details: dict[str, Any]


class Specification(Protocol):
    """A model whose transitions may have to be estimated before its reward."""

    def first_stage(self, panel: Panel) -> FirstStage: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class ChoiceModel:
    """r(s, a) = mdp.rewards[s, a] + features[s, a] @ parameters, with known transitions.

    Attributes:
        mdp: the transitions, and the known part of the reward: usually 0, and -inf where not allowed.
        features: shape (states, actions, parameters), or (states, actions, next states, parameters).
        names: one for each parameter.
        ordered: neighbouring states are alike, as on a grid. CCP's first stage and the plots then smooth.
        skip_first_period: leave each unit's first choice out of the likelihood.
        gamma: the discount. It may be 1 with a `horizon`, or where every path ends.
        horizon: the number of decisions. A panel's earliest period is the first of them.
        terminal: shape (states,), a known payoff after the last decision.
        evidence: for transitions that a first stage estimated, what they rest on.
        action_names: for tables and plots; by default the actions are numbered.
    """

    mdp: MDP
    features: Floats
    names: Sequence[str]
    gamma: float
    ordered: bool = False
    skip_first_period: bool = False
    horizon: int | None = None
    terminal: ArrayLike | None = None
    evidence: Evidence | None = None
    action_names: Sequence[Any] = ()

    def __post_init__(self) -> None:
        check_any_discount(self.gamma)
        if self.horizon is not None:
            check_count("horizon", self.horizon)
        elif self.terminal is not None:
            raise InputError("A terminal payoff needs a horizon. Give the number of decisions too.")
        features, names = as_floats(self.features, "features"), tuple(map(str, self.names))
        shape = (*self.mdp.rewards.shape, len(names))
        if features.shape == (*shape[:2], self.mdp.n_states, len(names)):
            features = np.dstack(
                [expected(each, self.mdp.transitions) for each in np.moveaxis(features, 3, 0)]
            )
        if features.shape != shape:
            raise InputError(
                f"features has shape {features.shape}, but the states, actions and names call for {shape}."
            )
        if len(self.action_names) not in (0, self.mdp.n_actions):
            raise InputError(f"action_names must name all {self.mdp.n_actions} actions.")
        if len(set(names)) < len(names):
            raise InputError(f"The parameters' names must differ; they are {', '.join(names)}.")
        features = np.where(self.mdp.allowed[:, :, None], features, 0.0)
        if not np.isfinite(features).all():
            state, action, index = np.argwhere(~np.isfinite(features))[0]
            raise InputError(f"The feature {names[index]} is not finite at state {state}, action {action}.")
        object.__setattr__(self, "features", features)
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "action_names", tuple(self.action_names))

    def vector(self, parameters: Mapping[str, float]) -> Floats:
        """Parameters by name as a vector, with 0 for those left out."""
        return parameter_vector(self.names, parameters)

    def at(self, theta: Floats) -> MDP:
        """The decision problem under these parameters."""
        return self.mdp.with_rewards(self.mdp.rewards + self.features @ theta)

    def solve(self, theta: Floats, *, start: Floats | None = None) -> SoftSolution:
        """The soft-optimal values and choice probabilities. `start` is a guess at the values.

        With a horizon, each array has a first axis for the period.
        """
        if self.horizon is None:
            return soft_policy_iteration(
                self.stationary.at(theta), self.gamma, tolerance=1e-11, max_iterations=100, start=start
            )
        flat = self.stationary.solve(theta)
        arrays = ("value", "relative_value", "policy", "log_policy")
        shaped: dict[str, Any] = {name: self.by_period(getattr(flat, name)) for name in arrays}
        return replace(flat, **shaped)

    @cached_property
    def stationary(self) -> "ChoiceModel":
        """The model that estimators work on. With a horizon, its state t * S + s is s in period t."""
        if self.horizon is None:
            if self.gamma < 1 or not self.features[final := final_states(self.mdp)].any():
                return self
            return replace(self, features=self.features * ~final[:, None, None])  # Nothing is earned there.
        features = np.concatenate([*[self.features] * self.horizon, np.zeros_like(self.features[:1])])
        mdp = unrolled(self.mdp, self.horizon, gamma=self.gamma, terminal=self.terminal)
        return replace(self, mdp=mdp, features=features, ordered=False, horizon=None, terminal=None)

    def by_period(self, values: np.ndarray) -> np.ndarray:
        """An array over the states of `stationary`, with the period as a first axis if there is a horizon."""
        if self.horizon is None:
            return values
        return values[:-1].reshape(self.horizon, self.mdp.n_states, *values.shape[1:])

    def located(self, panel: Panel) -> Panel:
        """The panel with its states numbered as `stationary` numbers them."""
        if self.horizon is None:
            return panel
        if panel.time.max() >= self.horizon:
            raise InputError(
                f"At {panel.place(int(panel.time.argmax()))} is decision {panel.time.max() + 1}, counted "
                f"from the panel's earliest period, but the horizon is {self.horizon}. Raise it, or let the "
                "periods count from the start of each unit's life."
            )
        size = self.mdp.n_states
        following = np.minimum((panel.time + 1) * size + panel.following, self.horizon * size)
        following = np.where(panel.moved, following, UNKNOWN)
        return replace(panel, state=panel.time * size + panel.state, next_state=following)

    @cached_property
    def over(self) -> Flags:
        """The states in which the agent's life is over: no choice that matters lies ahead."""
        mdp, generator = self.mdp, np.random.default_rng(0)
        of_features, of_states = (generator.random(size) for size in (len(self.names), mdp.n_states))
        # Actions that differ in anything differ in a random projection of it.
        marks = self.features @ of_features + mdp.expect(of_states)
        marks = np.ma.masked_array(marks + mdp.rewards, ~mdp.allowed)
        choices = np.flatnonzero(marks.max(axis=1) - marks.min(axis=1) > 1e-12)
        backwards = successors(mdp).T
        return np.isinf(dijkstra(backwards, indices=choices, min_only=True, unweighted=True))

    def changed(self, *, transitions: Any = None, payoff: Any = None, available: Any = None) -> "ChoiceModel":
        """The model with other transitions, a `payoff[s, a]` added, or only the `available[s, a]` actions."""
        rewards = self.mdp.rewards
        for name, given in (("payoff", payoff), ("available", available)):
            if given is not None and np.shape(given) not in (rewards.shape, rewards.shape[1:]):
                raise InputError(f"{name} must be an array of shape {rewards.shape}, or one value an action.")
        rewards = rewards if payoff is None else rewards + as_floats(payoff, "payoff")
        rewards = rewards if available is None else np.where(available, rewards, -np.inf)
        if transitions is None:
            return replace(self, mdp=self.mdp.with_rewards(rewards))
        transitions = getattr(transitions, "transitions", transitions)
        return replace(self, mdp=MDP(transitions, rewards), evidence=None)

    # A model that was built from a table has its own answers to the rest.

    from_table: ClassVar[bool] = False

    def covering(self, panel: Panel) -> "ChoiceModel":
        """The same model, with every state of another panel."""
        self.check(panel)
        return self

    @property
    def listed_states(self) -> int:
        """How many states of `stationary` a table shows: all but a final state that was added."""
        return self.mdp.n_states * (self.horizon or 1)

    def state_columns(self, states: Integers) -> Any:
        """Columns that name these states of `stationary`."""
        period, state = np.divmod(states, self.mdp.n_states)
        return {"state": state} if self.horizon is None else {"period": period, "state": state}

    def describe(self, state: int) -> str:
        """Name a state for a message."""
        return f"state {state}"

    @property
    def actions(self) -> Sequence[Any]:
        """Each action's name."""
        return self.action_names or range(self.mdp.n_actions)

    def fixing(self, parameters: Mapping[str, float]) -> "ChoiceModel":
        """The model of the other parameters, with these held at the values given."""
        free = [index for index, name in enumerate(self.names) if name not in parameters]
        names = [self.names[index] for index in free]
        return replace(
            self, mdp=self.at(self.vector(parameters)), features=self.features[:, :, free], names=names
        )

    def with_discount_feature(self, theta: Floats) -> "ChoiceModel":
        """The stationary model with one more parameter which, at 0, moves choices as the discount does."""
        flat = self.stationary
        solution = flat.solve(theta)
        future = flat.mdp.expect(solution.relative_value if self.gamma < 1 else solution.value)
        if self.terminal is not None:
            terminal = state_vector(self.terminal, self.mdp.n_states, "terminal")
            future[-1 - self.mdp.n_states : -1] += self.mdp.expect(terminal)
        return replace(flat, features=np.dstack([flat.features, future]), names=(*flat.names, GAMMA))

    def scored_rows(self, panel: Panel) -> Flags:
        scored = panel.age >= self.skip_first_period
        if not scored.any():
            raise InputError(
                "No choice is left to score: every unit has one period, and first periods are skipped. "
                "Set estimation.skip_first_period=false."
            )
        return scored

    def fitted(self, rows: Panel, counts: Floats, policy: Floats) -> dict[str, Any]:
        """The fields of an `Estimate` that any fit of this model to the located `rows` has."""
        facts = {"observations": int(self.scored_rows(rows).sum()), "units": rows.units, "model": self}
        return facts | {"policy": self.by_period(policy), "sample": Visits.of(rows, counts)}

    def score(self, fit: Estimate, data: Any) -> float:
        """The log-likelihood of the choices in another panel or table."""
        panel = as_panel(self, data)
        model = self.covering(panel)
        rows = model.located(panel)
        by_type = [
            model.stationary.solve(each.theta).log_policy[rows.state, rows.action] * model.scored_rows(rows)
            for each in fit.types or [fit]
        ]
        if not fit.types:
            return float(rows.weights @ by_type[0])
        by_unit = np.transpose([np.bincount(rows.unit, each) for each in by_type])
        return float(rows.unit_weights("Types") @ logsumexp(by_unit, axis=1, b=fit.shares))

    def probabilities(self, fit: Estimate, data: Any = None) -> pd.DataFrame:
        """One row for each state and open action: visits, chosen, and the observed and fitted shares.

        With estimated transitions also the moves seen from there, and the probability that is guessed.
        Other `data` take the place of those that were fitted.
        """
        model, counts, policy = self, fit.sample.counts, fit.policy.reshape(-1, self.mdp.n_actions)
        mean_weight = fit.mean_weight or 1
        if data is not None:
            panel = as_panel(self, data)
            model, mean_weight = self.covering(panel), panel.weights.mean()
            rows, counts = model.located(panel), np.zeros(model.stationary.mdp.rewards.shape)
            np.add.at(counts, (rows.state, rows.action), model.scored_rows(rows) * rows.weights)
        if model is not self:
            each = fit.by_type(fit.values)
            policy = sum(share * model.stationary.solve(own.theta).policy for share, _, own in each)
        state, action = np.nonzero(model.stationary.mdp.allowed[: model.listed_states])
        table = shares_table(counts, policy, state, action, model.state_columns(state), model.actions)
        if evidence := model.evidence:
            pair = state % len(evidence.moves), action
            table = table.assign(moves=evidence.moves[pair], guessed=evidence.guessed[pair])
        table.attrs |= {"ordered": model.stationary.ordered, "mean_weight": mean_weight}
        return table

    def simulate(
        self, fit: Estimate, *, units: int | None = None, periods: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """By default as many units as the data had, from their first states, for as long on average."""
        units = fit.units if units is None else units
        periods = periods or self.horizon or -(-fit.observations // fit.units) + self.skip_first_period
        check_count("units", units)
        generator, parts = np.random.default_rng(seed), []
        kinds = generator.choice(len(fit.shares), units, p=fit.shares)
        for kind in np.unique(kinds):
            own, members, flat = (fit.types or [fit])[kind], np.flatnonzero(kinds == kind), self.stationary
            drawn = simulate_panel(
                flat.mdp,
                flat.solve(own.theta).policy,
                units=len(members),
                periods=periods,
                seed=int(generator.integers(2**63)),
                start=own.sample.start,
            )
            alive = (~final_states(flat.mdp) | flat.features.any(axis=(1, 2)))[drawn.state]
            columns = {"unit": members[drawn.unit], "period": drawn.period, **self.state_columns(drawn.state)}
            parts.append(pd.DataFrame(columns | {"action": drawn.action})[alive])
        return pd.concat(parts).sort_values(["unit", "period"], ignore_index=True)

    def check(self, panel: Panel) -> None:
        """Refuse a state, or a choice, that the model does not have."""
        panel.check_within(self.mdp.n_states, self.mdp.n_actions)
        barred = np.flatnonzero(~self.mdp.allowed[panel.state, panel.action])
        if barred.size:
            row = barred[0]
            raise InputError(
                f"At {panel.place(row)}, action {panel.action[row]} is taken in state {panel.state[row]}, "
                "where the model does not allow it. Correct the row, or give the action a finite reward."
            )

    def move_probabilities(self, panel: Panel) -> Floats:
        """The probability of each of `panel.moves()`."""
        state, action, following = panel.moves()
        if not state.size:
            return np.zeros(0)
        return np.asarray(self.mdp.transitions[state * self.mdp.n_actions + action, following]).ravel()

    def first_stage(self, panel: Panel) -> FirstStage:
        self.check(panel)
        chances = self.move_probabilities(panel)
        if not chances.all():
            row = np.flatnonzero(panel.moved)[chances.argmin()]
            raise InputError(
                f"At {panel.place(row)}, action {panel.action[row]} leads from state {panel.state[row]} to "
                f"{panel.following[row]}, which has probability 0 in the model. Check how states are "
                "numbered, or estimate the transitions too (algo=offline_ml_irl)."
            )
        return FirstStage(self, float(panel.weights[panel.moved] @ np.log(chances)), {})


def shares_table(
    counts: Floats, fitted: Floats, state: Integers, action: Integers, columns: Any, actions: Sequence[Any]
) -> pd.DataFrame:
    """A row for each of these pairs, after the `columns` that name its state. The tables are (S, A)."""
    whole = counts.astype(int) if (counts == counts.round()).all() else counts
    visits, chosen = whole.sum(axis=1)[state], whole[state, action]
    figures = {"action": np.array(actions)[action], "visits": visits, "chosen": chosen}
    figures |= {"observed": chosen / np.where(visits > 0, visits, np.nan), "fitted": fitted[state, action]}
    table = pd.concat([pd.DataFrame(columns), pd.DataFrame(figures)], axis=1)
    table.attrs = {"actions": list(actions)}
    return table


def as_panel(model: Any, data: Any) -> Panel:
    """A panel, DataFrame or file as the `Panel` that this model expects."""
    if hasattr(model, "panel"):
        return model.panel(data)
    return data if isinstance(data, Panel) else read_panel(data)


def successors(mdp: MDP) -> sparse.csr_array:
    """Shape (S, S): positive where some allowed action can lead from one state to the other."""
    return sparse.csr_array(mdp.chain(mdp.uniform_policy)[0])
