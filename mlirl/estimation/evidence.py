"""Estimated transitions: the moves behind them, and what their noise and their guesses do to an estimate.

A small change dP acts on choices as the reward gamma dP V would. So one derivative serves both questions:
the sensitivity of the likelihood's gradient to each pair's reward.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlirl.estimation.basics import Flags, Floats, Integers, listed
from mlirl.estimation.inference import FirstStageNoise
from mlirl.estimation.panel import Panel
from mlirl.estimation.result import Estimate
from mlirl.tabular import MDP, occupancy

# How unlikely it must be that units left by chance, before their leaving is taken for the end of a life.
CHANCE_OF_ATTRITION = 1e-3
MOST_LISTED = 100
HARMLESS = 0.05  # standard errors, by which guessed moves may shift an estimate without a word
MATERIAL = 1.0  # standard errors between the fits under two guesses, from which the user must choose


class Frequencies(NamedTuple):
    """Chances that were estimated by counting outcomes within cells."""

    cell: Integers  # of each outcome
    chance: Floats  # of each outcome
    of_path: Integers  # the outcome that each path takes, or -1
    of_move: Integers  # the outcome of each observed move

    def influence(self, gains: np.ndarray, weight: Floats) -> Floats:
        """What each move adds to the gradient, whose slope in each outcome's log-chance is -`gains`."""
        by_cell, cell = np.zeros((self.cell.max() + 1, gains.shape[1])), self.cell[self.of_move]
        np.add.at(by_cell, self.cell, gains)
        effect = by_cell[self.cell] - gains / self.chance[:, None]
        return effect[self.of_move] / np.bincount(cell, weight)[cell, None]


class Paths(NamedTuple):
    """The transitions, as entries that add up to P[pair, following]."""

    pair: Integers
    following: Integers
    chance: Floats


class Sensitivity(NamedTuple):
    """Minus the gradient's derivative in each reward, shape (S, A, K), and the values, shape (S,)."""

    derivative: Floats
    values: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """The moves behind a first stage's transitions, and the guesses that fill in for the rest.

    Attributes:
        unit, weight: of each observed move. The unit is -1 for a move from outside the panel.
        moves: shape (S, A), how many were observed from each pair.
        guessed: shape (S, A), the probability that is sent somewhere by a guess.
        ended: shape (S, A), the pairs after which life was assumed to end. They count as guessed.
        guess, advice: how a guess is made and how to avoid it, for the warning.
    """

    paths: Paths
    laws: Sequence[Frequencies]
    unit: Integers
    weight: Floats
    moves: Integers
    guessed: Floats
    ended: Flags
    guess: str
    advice: str

    def noise(self, by_type: Sequence[Sensitivity], gamma: float) -> FirstStageNoise:
        """What each observed move adds to the gradient through the transitions."""
        pair, following, chance = self.paths
        size, states = by_type[0].derivative.shape[2], len(self.moves)
        influence = np.zeros((len(self.unit), size))
        for k in range(size):
            gain = np.zeros(len(pair))
            for derivative, values in by_type:
                # A model with a horizon uses each path in every period but the last.
                unrolled = len(values) > states
                for at in range(0, len(values) - 1 - states, states) if unrolled else [0]:
                    later = values[at + states * unrolled + following]
                    gain += gamma * chance * derivative[at : at + states, :, k].ravel()[pair] * later
            for law in self.laws:
                gains = np.bincount(law.of_path + 1, gain, len(law.cell) + 1)[1:, None]
                influence[:, [k]] += law.influence(gains, self.weight)
        return FirstStageNoise(influence, self.weight, self.unit)

    def at_guesses(self, by_type: Sequence[Sensitivity], visits: np.ndarray, gamma: float) -> Floats:
        """A row for each guess: the gradient's change if it is off by a standard deviation of the values."""
        rows = []
        for derivative, values in by_type:
            spread = np.sqrt(np.cov(values, aweights=visits, ddof=0))
            chances = np.tile(self.guessed, (max(1, (len(values) - 1) // len(self.guessed) - 1), 1))
            rows.append(gamma * spread * chances[chances > 0, None] * derivative[: len(chances)][chances > 0])
        return np.vstack(rows)


def sensitivity(mdp: MDP, gamma: float, policy: Floats, values: Floats, direct: Floats) -> Sensitivity:
    """Carry `direct` (S, A, K), the gradient's response to each action's value, back to the rewards."""
    derivative = direct.copy()
    for k in range(direct.shape[2]):
        starts = gamma * (direct[:, :, k].ravel() @ mdp.transitions)
        derivative[:, :, k] += occupancy(mdp, policy, gamma, starts)
    return Sensitivity(derivative, values)


def direct_response(policy: Floats, counts: Any, unit_scores: Floats) -> Floats:
    """`direct` for one of several types, whose `counts` have a row for each unit and a column for each pair.

    By the information identity, it is the covariance of the action value's score with the parameters'.
    """
    chosen = (counts.T @ unit_scores).reshape(*policy.shape, -1)
    return chosen - policy[:, :, None] * chosen.sum(axis=1, keepdims=True)


def worst_shifts(fit: Estimate, at_guesses: Floats, inverse: Any) -> dict[str, float]:
    """How many standard errors each parameter moves, to first order, if every guess errs in the worst way."""
    errors = list(fit.standard_errors.items())[: len(fit.parameters) - len(fit.types)]
    free = (each for each in errors if each[0] not in fit.details["fixed"])
    shifts = zip(free, np.abs(at_guesses @ inverse).sum(axis=0), strict=False)
    return {name: float(shift / error) for (name, error), shift in shifts if error > 0}


def may_rest_on_guesses(fit: Estimate) -> bool:
    """`leaning` is a bound, often a hundred times the true shift, so it only says when to try a rival."""
    unseen = fit.details.get("unseen", {})
    return bool(unseen.get("guessed_count")) and max(unseen["leaning"].values(), default=np.inf) > MATERIAL


def material_shift(fit: Estimate, rival: Estimate) -> str:
    """In words, the parameter that another guess moves most, or nothing if none moves much."""
    own, other = fit.parameters, rival.parameters
    errors = {name: error for name, error in fit.standard_errors.items() if error > 0 and name in other}
    shifts = {name: abs(other[name] - own[name]) / error for name, error in errors.items()}
    if not (fit.converged and rival.converged) or max(shifts.values(), default=0) <= MATERIAL:
        return ""
    name = max(shifts, key=shifts.__getitem__)
    return f"{name} moves from {own[name]:.4g} to {other[name]:.4g}, by {shifts[name]:.1f} standard errors"


def with_unseen(fit: Estimate, unseen: dict[str, Any], sentences: list[str], advice: str) -> Estimate:
    """Add `unseen` to the details, and warn in these `sentences` unless the guesses prove harmless."""
    fit, shifts = replace(fit, details={**fit.details, "unseen": unseen}), unseen["leaning"]
    if not sentences or (shifts and max(shifts.values()) < HARMLESS):
        return fit
    if shifts:
        name = max(shifts, key=shifts.get)
        advice = (
            f"If these guesses are off by one standard deviation of the values, {name} moves by up to "
            f"{shifts[name]:.2g} standard errors. {advice}"
        )
    return replace(fit, warnings=(*fit.warnings, " ".join([*sentences, advice])))


def report_unseen(fit: Estimate, panel: Panel, by_type: Sequence[Sensitivity], inverse: Any) -> Estimate:
    """Say which of a choice model's transitions are guesses, and how far the estimates depend on them."""
    model, shifts = fit.model, {}
    if not (evidence := model.evidence):
        return fit
    if by_type and evidence.guessed.any():
        visits = np.bincount(panel.state, panel.weights, len(by_type[0].values))
        shifts = worst_shifts(fit, evidence.at_guesses(by_type, visits, model.gamma), inverse)
    seen = np.zeros(len(evidence.moves), dtype=bool)
    seen[panel.state % len(seen)] = True
    states = np.flatnonzero(~seen & ~evidence.moves.any(axis=1) & ~model.over)
    actions = [str(model.actions[a]) for a in np.setdiff1d(np.arange(len(model.actions)), panel.action)]

    def named(mask: Flags) -> list[str]:
        pairs = np.argwhere(mask)[:MOST_LISTED].tolist()
        return [f"action {model.actions[a]} in {model.describe(s)}" for s, a in pairs]

    guessed = (evidence.guessed > 0) & ~evidence.ended
    unseen: dict[str, Any] = {
        "state_count": len(states),
        "states": [model.describe(state) for state in states[:MOST_LISTED].tolist()],
        "actions": actions,
        "guessed_count": int(guessed.sum()),
        "guessed": named(guessed),
        "ended_count": int(evidence.ended.sum()),
        "ended": named(evidence.ended),
        "leaning": shifts,
    }
    ended, others = (_some(unseen[key], unseen[f"{key}_count"]) for key in ("ended", "guessed"))
    sentences = {
        f"No unit is seen again after {ended}, so life is assumed to end there.": ended,
        f"No move was seen after {others}, so {evidence.guess}.": others,
        f"Never seen at all: {_some(unseen['states'], len(states))}.": len(states),
        f"Never taken: action {listed(actions)}.": actions,
    }
    said = [text for text, applies in sentences.items() if applies and (ended or others)]
    return with_unseen(fit, unseen, said, evidence.advice)


def absorbing_groups(groups: Integers, panel: Panel, *, rows: Flags | None = None) -> Integers:
    """The groups of rows after which no unit is ever seen again, too often for it to be chance.

    Rows in the panel's last period say nothing, since every unit leaves then. Only `rows` are counted.
    """
    rows = (panel.time < panel.time.max()) & (True if rows is None else rows)
    names, index, counts = np.unique(groups[rows], return_inverse=True, return_counts=True)
    silent = ~np.isin(names, groups[~panel.last])
    others = ~silent[index]
    leaving = (panel.last[rows][others].sum() + 1) / (others.sum() + 1)
    return names[silent & (leaving**counts < CHANCE_OF_ATTRITION / max(len(names), 1))]


def _some(names: Any, count: int) -> str:
    return "; ".join(names[:3]) + (f" and {count - 3} more" if count > 3 else "")
