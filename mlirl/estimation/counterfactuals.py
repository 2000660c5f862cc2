"""What a change would do to behaviour and welfare, with standard errors by the delta method.

A model may answer `scenario`, `elasticities` or `counterfactual` by a method of that name, which takes the
fit first. The rest of this module is the answer for agents who solve a `ChoiceModel`. A fit with hidden
states has such agents too, on a grid of beliefs.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlirl._core.errors import InputError
from mlirl.estimation.basics import GAMMA, Floats, parameter_vector
from mlirl.estimation.evidence import sensitivity
from mlirl.estimation.likelihood import centred, feature_values
from mlirl.estimation.model import ChoiceModel
from mlirl.estimation.result import Estimate
from mlirl.tabular import discounted_sum, occupancy
from mlirl.tabular.checks import as_floats, state_vector
from mlirl.tabular.ending import Lifetime, NoFiniteValuesError

# Discounting this lightly gives the long-run average to about five digits, whatever the chain's classes.
LONG_RUN = 1 - 1e-8


class Counterfactual(NamedTuple):
    """`shares[i, a]` is the share of periods in which action `a` is taken, at `values[i]`.

    It is over the agent's life in a model that ends, and in the long run otherwise.
    """

    parameter: str
    values: Floats
    shares: Floats
    standard_errors: Floats
    actions: Sequence[Any] = ()  # their names, where they have any
    over_a_life: bool = False

    def to_frame(self) -> pd.DataFrame:
        """One row for each value and action."""
        index, action = np.indices(self.shares.shape).reshape(2, -1)
        figures = {
            "action": np.array(self.actions)[action] if self.actions else action,
            "share": self.shares.ravel(),
            "standard_error": self.standard_errors.ravel(),
        }
        return pd.DataFrame(figures, pd.Index(self.values[index], name=self.parameter))


def scenario(
    fit: Estimate,
    *,
    parameters: Mapping[str, float] | None = None,
    transitions: Any = None,
    payoff: Any = None,
    available: Any = None,
    money: str | None = None,
    **more: Any,
) -> pd.DataFrame:
    """Solve the model again under a change, for units that start where the panel's did.

    The rows are each action's share of periods (over a life if the model ends, else in the long run), the
    length of such a life, and welfare: the value that a unit expects at its start. The columns are baseline,
    scenario, change, and the change's standard_error by the delta method.

    Args:
        parameters: new values by name, each taken as a known change from its estimate. "gamma" is the
            discount. With types, a name without "type1:" sets it for all.
        transitions: as `MDP` takes them, or as `model_from_data` does for a model that it built.
        payoff: added to the utility: an array [s, a], or for a model from a table {action: expression}.
        available: the open actions: an array [s, a], or for a model from a table {action: condition}.
        money: the parameter on an amount of money. Welfare is then in its units.
        more: what only some kinds of model take.
    """
    change = {"parameters": parameters, "transitions": transitions, "payoff": payoff}
    change |= {"available": available, "money": money}
    if _answers_itself(fit, "scenario"):
        stated = {name: each for name, each in change.items() if each is not None}
        return fit.ask("scenario", **stated, **more)
    if more:
        problem = f"A scenario on this model takes {', '.join(change)}, but not {', '.join(more)}."
        raise InputError(problem + " Ask forecast for that." * fit.answers("forecast"))
    agents = _agents(fit)
    model = agents(fit.values)[0].model
    gamma, shift = split_discount(fit, model.names, parameters)
    changed = _agents(fit, gamma=gamma, transitions=transitions, payoff=payoff, available=available)

    # To close an option leaves no choice, but it ends no life.
    over = changed(fit.values)[0].model.stationary.over.copy()
    over[: model.listed_states] &= model.stationary.over[: model.listed_states]
    guesses: tuple[dict[int, Floats], ...] = {}, {}

    def outcomes(values: Floats) -> Floats:
        before, after = agents(values), changed(values + shift)
        worth = [marginal_utility(model.names, each.theta, money) for each in before]
        baseline = _outcomes(_behaviours(before, model.stationary.over, guesses[0]), worth)
        new = _outcomes(_behaviours(after, over, guesses[1]), worth)
        return np.array([baseline, new, new - baseline])

    shares = [f"share:{action}" for action in model.actions]
    return scenario_table(fit, outcomes, [*shares, "periods", "welfare"])


def forecast(fit: Estimate, **change: Any) -> Any:
    """Follow the units of a table's model through time, before and after a change, with intervals.

    The result has `summary`, for a whole life, `by_period`, beside what was observed, and `plot()`. Their
    figures are each action's share, the mean of each numeric state and outcome, and the states at the last
    choice. Without a change, it shows how well the model fits.

    Args:
        change: what `scenario` takes, and also
            transfer: {action: expression}, an amount of money that is paid with an action. It needs `money`.
            states: {column: expression}, other values for the states in which units start.
            measures: {name: expression} in the states, to report beside them, as {"graduate": "edu >= 16"}.
            periods: how many to follow where life has no last period. By default, as many as the panel has.
            level: of the intervals, by default 0.95.
    """
    _answers_itself(fit, "forecast")
    if not fit.answers("forecast") and fit.answers("simulate"):
        raise InputError(
            "forecast takes a model from a table whose states can be listed. Give bins for continuous "
            "states, or use scenario or fit.simulate()."
        )
    return fit.ask("forecast", **change)


def scenario_table(fit: Estimate, outcomes: Any, rows: list[str]) -> pd.DataFrame:
    """`outcomes(values)` gives the baseline, the scenario and the change, each with an entry for each row."""
    figures, errors = fit.with_errors(outcomes)
    frame = pd.DataFrame(figures.T, pd.Index(rows, name="outcome"), ["baseline", "scenario", "change"])
    return frame.assign(standard_error=errors[2]).dropna(how="all", subset=["baseline", "scenario"])


def split_discount(
    fit: Estimate, names: Sequence[str], parameters: Mapping[str, float] | None
) -> tuple[float | None, Floats]:
    """A scenario's new discount, if it has one, and the shift in `fit.values` that gives its `parameters`."""
    given = dict(parameters or {})
    gamma = given.pop(GAMMA) if GAMMA in given and GAMMA not in names else None
    return gamma, fit.shift(given)


def marginal_utility(names: Sequence[str], theta: Floats, money: str | None) -> float:
    """Of the parameter on `money`, or 1 without one. Scenarios value money as it was before the change."""
    return abs(float(theta[: len(names)] @ parameter_vector(names, {money: 1.0}))) if money else 1.0


def elasticities(fit: Estimate) -> pd.DataFrame:
    """The percentage by which each action's share moves when the variable on a parameter rises 1% for good.

    In the short run, units are in the states where the panel saw them. In the long run (or over a life),
    the states adjust too. Each has a standard error by the delta method.
    """
    if _answers_itself(fit, "elasticities"):
        return fit.ask("elasticities")
    agents, guesses = _agents(fit), dict[int, Floats]()
    model = agents(fit.values)[0].model
    over = model.stationary.over
    found = fit.with_errors(lambda values: _elasticities(_behaviours(agents(values), over, guesses)))
    return elasticity_table(model.names, model.actions, *found)


def elasticity_table(names: Sequence[str], actions: Any, figures: Floats, errors: Floats) -> pd.DataFrame:
    """The arrays have shape (2, actions, names), for the short and the long run."""
    columns: dict[str, Floats] = {}
    for name, values, spread in zip(("short_run", "long_run"), figures, errors, strict=True):
        columns |= {name: values.T.ravel(), f"{name}_standard_error": spread.T.ravel()}
    return pd.DataFrame(columns, pd.MultiIndex.from_product([names, actions], names=["parameter", "action"]))


def counterfactual(
    fit: Estimate, parameter: str, values: ArrayLike | None = None, *, start: ArrayLike | None = None
) -> Counterfactual:
    """Solve the model again at each value of `parameter`. For buses and RC, this is the demand for engines.

    Standard errors come by the delta method, taking each value as a known change from an uncertain estimate.

    Args:
        values: by default from half to twice the estimate.
        start: weights on the first state. They matter if the model ends or some states cannot reach others.
            By default they are the first states of the panel.
    """
    if _answers_itself(fit, "counterfactual"):
        return fit.ask("counterfactual", parameter, values, **({} if start is None else {"start": start}))
    agents, guesses = _agents(fit), dict[int, Floats]()
    model = agents(fit.values)[0].model
    grid = counterfactual_values(parameter, mean_estimate(fit, parameter), values)
    first: Any = {} if start is None else {"start": state_vector(start, model.mdp.n_states, "start")}
    rows = []
    for shift in (fit.shift({parameter: value}) for value in grid):
        changed = [each._replace(**first) for each in agents(fit.values + shift)]
        solved = _behaviours(changed, model.stationary.over, guesses)

        def shares(values: Floats, solved: list[Behaviour] = solved, shift: Floats = shift) -> Floats:
            nearby = zip(solved, agents(values + shift), strict=True)
            visits = np.sum([other.share * each.visits_of(other) for each, other in nearby], axis=0)
            return visits / visits.sum()

        rows.append(fit.with_errors(shares))
    figures, errors = np.transpose(rows, (1, 0, 2))
    return Counterfactual(parameter, grid, figures, errors, list(model.actions), solved[0].life is not None)


def mean_estimate(fit: Estimate, parameter: str) -> float:
    """Over the types, if they differ in it."""
    estimates = -fit.shift({parameter: 0.0})
    return estimates[estimates != 0].mean() if estimates.any() else 0.0


def counterfactual_values(
    parameter: str, estimate: float, values: ArrayLike | None, count: int = 25
) -> Floats:
    """The values in order: by default `count` of them, from half to twice the estimate."""
    grid = estimate * np.linspace(0.5, 2, count) if values is None else as_floats(values, "values").ravel()
    if not (grid.size and np.isfinite(grid).all()):
        raise InputError(f"The counterfactual values of {parameter} must be finite numbers.")
    return np.sort(grid)


def _answers_itself(fit: Estimate, question: str) -> bool:
    if not isinstance(fit, Estimate):
        raise InputError(f"{question} takes the fit that estimate returns, not a {type(fit).__name__}.")
    return fit.answers(question) or not (hasattr(fit, "agents") or isinstance(fit.model, ChoiceModel))


class Agent(NamedTuple):
    """The units of one type. `start` and `visits` weigh the states of `model.stationary`."""

    share: float
    model: ChoiceModel
    theta: Floats
    start: Floats
    visits: Floats
    temperature: float = 1.0  # the scale of the taste shocks, by which the model's rewards are divided


def _agents(fit: Estimate, gamma: float | None = None, **change: Any) -> Callable[[Floats], list[Agent]]:
    """From values of the parameters to the agents that they describe, in a model that may be changed."""
    fit.check_identified()
    if hasattr(fit, "agents"):
        return fit.agents(gamma, **change)
    model, size = fit.model.changed(**change) if change else fit.model, len(fit.model.names)

    @cache
    def discounted(by: float) -> ChoiceModel:
        return model if by == model.gamma else replace(model, gamma=by)

    def agents(values: Floats) -> list[Agent]:
        found = []
        for share, theta, own in fit.by_type(values):
            estimated = float(theta[size]) if len(theta) > size else model.gamma
            solved = discounted(estimated if gamma is None else gamma)
            found.append(Agent(share, solved, theta[:size], own.sample.start, own.sample.counts.sum(axis=1)))
        return found

    return agents


class Behaviour:
    """Where an agent spends its time: over its life if that ends, and in the long run otherwise.

    Attributes:
        visits: shape (S, A). They sum to the expected length of a life, or to 1.
    """

    def __init__(self, agent: Agent, over: np.ndarray, guess: Floats | None) -> None:
        self.agent, self.model, self.living = agent, agent.model.stationary, ~over[:, None]
        # A change may add states, which come after those that units start in.
        start = np.pad(agent.start, (0, len(over) - len(agent.start)))
        if start.min() < 0 or not start[~over].any():
            raise InputError("start must hold weights that are not negative, on states with a choice ahead.")
        self.start, self.solution = start / start.sum(), self.model.solve(agent.theta, start=guess)
        mdp, policy = self.model.mdp, self.solution.policy
        try:
            self.life = Lifetime(mdp.chain(policy)[0], over) if over.any() else None
        except NoFiniteValuesError:  # Some never end, and the long run is theirs.
            self.life = None
        if self.life:
            self.visits = self.life.visits(self.start)[:, None] * policy
        else:
            visits = occupancy(mdp, policy, LONG_RUN, self.start) * self.living
            self.visits = visits / visits.sum()

    @cached_property
    def _later(self) -> Floats:
        """Shape (S, A): how often each action is taken from a state on, in the long run up to a constant."""
        policy = self.solution.policy
        if self.life:
            return self.life.total(policy)
        flows = (policy - self.visits.sum(axis=0)) * self.living
        return discounted_sum(self.model.mdp, policy, LONG_RUN, flows, relative=True)

    @cached_property
    def _expected_later(self) -> Floats:
        return self.model.mdp.expect(self._later)

    @cached_property
    def response(self) -> Floats:
        """The derivative of the visits to each action in each reward, indexed [s, a, visited action].

        This is the policy-gradient theorem, with one reward for each action: 1 whenever it is taken.
        """
        mdp, policy = self.model.mdp, self.solution.policy
        direct = self.visits[:, :, None] * centred(np.eye(mdp.n_actions) + self._expected_later, policy)
        return sensitivity(mdp, self.model.gamma, policy, self.solution.relative_value, direct).derivative

    def _action_values(self, agent: Agent) -> Floats:
        model, solution = agent.model.stationary, self.solution
        values = solution.relative_value if model.gamma < 1 else solution.value
        return np.where(model.mdp.allowed, model.at(agent.theta).action_values(values, model.gamma), 0.0)

    def visits_of(self, other: Agent) -> Floats:
        """The visits to each action by an agent who differs a little, to first order and with no solve."""
        rewards = self._action_values(other) - self._action_values(self.agent)
        moves = other.model.stationary.mdp.expect(self._later) - self._expected_later
        change = np.tensordot(rewards, self.response) + np.tensordot(self.visits, moves)
        return self.visits.sum(axis=0) + change


def _behaviours(agents: list[Agent], over: np.ndarray, guesses: dict[int, Floats]) -> list[Behaviour]:
    """`guesses` keeps each type's values from one call to the next, for the solver to start from."""
    found = [Behaviour(agent, over, guesses.get(index)) for index, agent in enumerate(agents)]
    guesses.update(enumerate(each.solution.relative_value for each in found))
    return found


def _outcomes(types: list[Behaviour], worth: list[float]) -> Floats:
    visits = np.sum([each.agent.share * each.visits.sum(axis=0) for each in types], axis=0)
    welfare = sum(
        each.agent.share * each.agent.temperature * (each.start @ each.solution.value) / per_money
        for each, per_money in zip(types, worth, strict=True)
    )
    ends = all(each.life for each in types)
    return np.array([*visits / visits.sum(), visits.sum() if ends else np.nan, welfare])


def _elasticities(types: list[Behaviour]) -> Floats:
    """Shape (2, A, K), for the short and the long run. Scaling a variable is scaling its parameter."""
    actions, size = types[0].model.features.shape[1:]
    visits, slopes = np.zeros((2, actions, 1)), np.zeros((2, actions, size))
    for each in types:
        agent, policy = each.agent, each.solution.policy
        now = (agent.visits / agent.visits.sum())[:, None] * each.living * policy
        at_once = np.einsum("sa,sak->ak", now, centred(feature_values(each.model, policy)[1], policy))
        in_time = np.tensordot(each.response, each.model.features, axes=([0, 1], [0, 1]))
        visits[:, :, 0] += agent.share * np.array([now.sum(axis=0), each.visits.sum(axis=0)])
        slopes += agent.share * np.array([at_once, in_time]) * agent.theta
    of_total = slopes.sum(axis=1, keepdims=True) / visits.sum(axis=1, keepdims=True)
    return slopes / np.where(visits > 0, visits, np.nan) - of_total
