"""The two objectives of a tabular model, and their derivatives.

    J(theta) = sum w(s, a) log pi(a | s) + sum d(s) V(s)  =  sum w(s, a) r(s, a) - sum m(s) V(s).

For the choice likelihood, w counts the choices and d = 0. For the surrogate (equation 9 of Zeng, Hong and
Garcia), w discounts each unit's choices, and d is where units arrived less where the model expected them to.
Then m is the units' first states, as in the paper, less a term that hands each unit's future after its last
period to the model: the paper's trajectories never end, and a panel's do.

While later choices follow a policy pi, values are linear in the parameters:

    dV = (I - gamma P_pi)^-1 E_pi[features],    dQ = features + gamma P dV.

So today's choice is a logit in dQ. At the soft-optimal pi these are also the derivatives of the optimal
values, by the envelope theorem, and the second derivative is d2V = (I - gamma P_pi)^-1 Cov_pi[dQ].
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_softmax

from mlirl.estimation.basics import Floats
from mlirl.estimation.model import ChoiceModel
from mlirl.estimation.panel import Panel
from mlirl.tabular import discounted_sum, occupancy


@dataclass(frozen=True, eq=False)
class Objective:
    """The data, reduced to w as `weights` (S, A), d as `innovations` (S,) and m as `starts` (S,)."""

    weights: Floats
    innovations: Floats
    starts: Floats

    @classmethod
    def of(cls, model: ChoiceModel, panel: Panel, kind: str) -> "Objective":
        choice, move = row_weights(model, panel, kind)
        states, actions = model.mdp.rewards.shape
        pairs, transitions = panel.state * actions + panel.action, model.mdp.transitions
        weights = np.bincount(pairs, choice, states * actions)
        innovations = np.bincount(np.maximum(panel.following, 0), move, states)
        innovations = innovations - np.bincount(pairs, move, states * actions) @ transitions
        return cls.counted(model, weights, innovations)

    @classmethod
    def counted(
        cls, model: ChoiceModel, weights: np.ndarray, innovations: np.ndarray | float = 0.0
    ) -> "Objective":
        """From one weight for each pair of a state and an action."""
        table = weights.reshape(model.mdp.rewards.shape).astype(float)
        starts = table.sum(axis=1) - model.gamma * (weights @ model.mdp.transitions) - innovations
        return cls(table, innovations + np.zeros(len(table)), starts)

    @cached_property
    def visits(self) -> Floats:
        return self.weights.sum(axis=1)

    @cached_property
    def total(self) -> float:
        return float(self.weights.sum())

    def choice_term(self, log_policy: Floats) -> float:
        seen = self.weights > 0
        return float(self.weights[seen] @ log_policy[seen])


def row_weights(model: ChoiceModel, panel: Panel, kind: str) -> tuple[Floats, Floats]:
    """Each row's weight in w, and that of the move after it in d."""
    scored = model.scored_rows(panel) * panel.weights
    if kind == "likelihood":
        return scored, np.zeros(len(panel))
    choice = scored * model.gamma ** np.maximum(panel.age - model.skip_first_period, 0)
    return choice, model.gamma * choice * panel.moved


def unit_gradients(model: ChoiceModel, panel: Panel, kind: str, scores: Floats, slopes: Floats) -> Floats:
    """Each unit's term in the gradient, given d log pi as `scores` (S, A, K) and dV as `slopes` (S, K)."""
    choice, move = row_weights(model, panel, kind)
    expected, following = model.mdp.expect(slopes), panel.following
    gradients = np.empty((panel.units, scores.shape[2]))
    for k in range(scores.shape[2]):
        terms = choice * scores[panel.state, panel.action, k]
        terms += move * (slopes[following, k] - expected[panel.state, panel.action, k])
        gradients[:, k] = np.bincount(panel.unit, terms)
    return gradients


@dataclass(frozen=True, eq=False)
class Expansion:
    """The objective as a function of today's choice probabilities, with later behaviour held fixed.

    Attributes:
        log_policy: shape (S, A).
        values: V - V[0], shape (S,).
        slopes: dV - dV[0], shape (S, K).
        action_slopes: dQ, shape (S, A, K), up to a constant for each parameter.
        curvature: minus the full Hessian, in which later behaviour responds too, where it is known.
    """

    objective: Objective
    theta: Floats
    log_policy: Floats
    values: Floats
    slopes: Floats
    action_slopes: Floats
    curvature: Floats | None = None

    @cached_property
    def policy(self) -> Floats:
        return np.exp(self.log_policy)

    @cached_property
    def value(self) -> float:
        return self.objective.choice_term(self.log_policy) + float(self.objective.innovations @ self.values)

    @cached_property
    def scores(self) -> Floats:
        """d log pi, shape (S, A, K)."""
        return centred(self.action_slopes, self.policy)

    @cached_property
    def gradient(self) -> Floats:
        return np.tensordot(self.objective.weights, self.scores) + self.objective.innovations @ self.slopes

    def moved(self, step: Floats) -> "Expansion":
        """The pseudo-likelihood at theta + step."""
        log_policy = log_softmax(self.log_policy + self.action_slopes @ step, axis=1)
        values = self.values + self.slopes @ step
        return replace(self, theta=self.theta + step, log_policy=log_policy, values=values, curvature=None)


def centred(table: Floats, policy: Floats) -> Floats:
    """`table` (S, A, K) less its mean over actions."""
    return table - policy[:, None, :] @ table


def second_moment(table: Floats, weights: Floats) -> Floats:
    """The sum over states and actions of weight times the outer product of `table` (S, A, K)."""
    rows = table.reshape(weights.size, table.shape[2])
    return (rows.T * weights.ravel()) @ rows


def feature_values(model: ChoiceModel, policy: Floats) -> tuple[Floats, Floats]:
    """dV and dQ while later choices follow `policy`."""
    flows = (policy[:, None, :] @ model.features)[:, 0]
    slopes = discounted_sum(model.mdp, policy, model.gamma, flows, relative=True) if flows.size else flows
    return slopes, model.features + model.gamma * model.mdp.expect(slopes)


def agent_visits(model: ChoiceModel, objective: Objective, policy: Floats) -> Floats:
    """The discounted visits (S, A) of an agent that follows `policy` from the objective's starts."""
    visits = occupancy(model.mdp, policy, model.gamma, objective.starts)
    if model.gamma == 1:
        return visits
    # Rounding, magnified by 1 / (1 - gamma), falls mostly on the total, which is known.
    return visits * (objective.total / visits.sum())


def exact_expansion(
    model: ChoiceModel, objective: Objective, theta: Floats, *, guess: Floats | None = None
) -> Expansion:
    """Solve the model at `theta`, so that value, gradient and curvature are those of the objective itself."""
    solution = model.solve(theta, start=guess)
    slopes, action_slopes = feature_values(model, solution.policy)
    visits = agent_visits(model, objective, solution.policy)
    curvature = second_moment(centred(action_slopes, solution.policy), visits)
    return Expansion(
        objective, theta, solution.log_policy, solution.relative_value, slopes, action_slopes, curvature
    )
