"""What the data alone say of a fit's errors: from the first stage, the dynamics, the features and types."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from mlirl.estimation.basics import Flags, Floats, Integers
from mlirl.estimation.mixture import MixturePoint, search_types
from mlirl.estimation.newton import invert_information
from mlirl.estimation.settings import FitOptions
from mlirl.estimation.weights.likelihood import Likelihood, centred, second_moment
from mlirl.estimation.weights.regression import DRAWS, draw
from mlirl.estimation.weights.task import Choices
from mlirl.estimation.weights.values import ROUGH_SHOCKS, normalised

Point = Likelihood | MixturePoint

FEWEST_DRAWS = 6
DRAWN_PAIRS = 6000  # of a state and an alternative, on which each draw of the dynamics is tried


class Part(NamedTuple):
    """One type's part in a likelihood."""

    likelihood: Likelihood
    rows: Floats  # the weight of each
    at: Integers  # its weights' places among the unknowns


def parts(point: Point) -> list[Part]:
    if isinstance(point, Likelihood):
        return [Part(point, point.sample.by_row(point.sample.unit_weight), np.arange(len(point.theta)))]
    units = point.posterior.T * point.mixture.weights
    each = zip(point.types, units, point.mixture.positions, strict=True)
    return [Part(likelihood, likelihood.sample.by_row(weights), at) for likelihood, weights, at in each]


def _scores_times(point: Point, factors: Callable[[Likelihood], Floats | Flags]) -> Floats:
    """(rows, unknowns): each row's weighted score, with each type's part times that row's factor."""
    scores = np.zeros((len(parts(point)[0].rows), len(point.theta)))
    for likelihood, rows, at in parts(point):
        own = likelihood.sample.of_chosen(likelihood.advantages)
        scores[:, at] += own * (rows * factors(likelihood))[:, None]
    return scores


def first_stage_noise(
    point: Point, inverse: Floats, rng: np.random.Generator, doubts: bool
) -> tuple[Floats, Floats]:
    """What other samples of transitions would change, by a wild bootstrap of the dynamics' coefficients.

    Returns rows whose outer products add up to the gradient's variance, and the information that noise in
    the successor features would pass for. With `doubts`, the effects that were taken for 0 vary too.
    """
    data, grid = parts(point)[0].likelihood.data, parts(point)[0].likelihood.agent.grid
    dynamics, basis, size = grid.world.dynamics, grid.basis, len(point.theta)
    if dynamics is None or basis is None:
        return np.zeros((0, size)), np.zeros((size, size))
    some = rng.permutation(len(data.states))[: max(DRAWN_PAIRS // data.is_open.shape[1], 5 * size)]
    chances = np.mean([part.likelihood.agent.policy for part in parts(point)], axis=0)
    taken = np.arange(len(chances)), draw(chances, rng.random(len(chances)))
    places = (
        (data.states[some], data.options.actions[some], data.is_open[some]),
        (grid.table.states, grid.table.options.actions[taken][:, None], np.ones((len(chances), 1), bool)),
    )
    before, later = [basis.expected(dynamics, *place, ROUGH_SHOCKS) for place in places], data.later[some]
    changes, spurious, gamma = list[Floats](), np.zeros((size, size)), grid.world.gamma
    for other in (dynamics.redrawn(number, doubts) for number in range(DRAWS)):
        in_data, on_grid = (
            basis.expected(other, *place, ROUGH_SHOCKS) - old
            for place, old in zip(places, before, strict=True)
        )
        changes.append(np.zeros(size))
        for likelihood, rows, at in parts(point):
            agent, policy = likelihood.agent, likelihood.chances[some]
            ratio = agent.policy[taken] / chances[taken]
            coefficients = agent.coefficients.astype(np.float32)
            carried = agent.equation.solve(gamma * ratio[:, None] * (on_grid[:, 0] @ coefficients))
            direct = np.tensordot(in_data, coefficients, 1).astype(float)
            moved = centred(gamma * (direct + np.tensordot(later, np.float32(carried), 1)), policy)
            weights = policy * rows[some, None] * len(rows) / len(some)
            logits = moved @ np.append(agent.theta, 1)
            changes[-1][at] += np.tensordot(weights * logits, likelihood.advantages[some], 2)
            spurious[np.ix_(at, at)] += second_moment(moved[:, :, :-1], weights)
        # A few draws are enough to show that the first stage hardly matters.
        variances = np.mean((np.array(changes) @ inverse) ** 2, axis=0)
        if len(changes) >= FEWEST_DRAWS and (variances < 0.02 * len(changes) * np.diag(inverse)).all():
            break
    return np.array(changes) / len(changes) ** 0.5, spurious / len(changes)


def spurious_information(point: Point, coarser: Point) -> Floats:
    """The information that the change in the successor features between two resolutions would pass for."""
    spurious = np.zeros((len(point.theta), len(point.theta)))
    for (fine, rows, at), (coarse, _, _) in zip(parts(point), parts(coarser), strict=True):
        moved = centred(fine.advantages - coarse.advantages, fine.chances)
        spurious[np.ix_(at, at)] += second_moment(moved, fine.chances * rows[:, None])
    return spurious


def drowned(information: Floats, spurious: Floats, spreads: Floats, share: float) -> Flags:
    """The unknowns along which `share` or more of the information is spurious, as it is for pure shaping."""
    scale = np.sqrt(np.abs(np.diag(information))) + 1e-100
    units = np.outer(scale, scale)
    whole = information / units + 1e-12 * np.eye(len(scale))
    shares, axes = eigh(spurious / units, whole)
    loadings = np.abs(axes[:, shares > share] * (spreads / scale)[:, None])
    return (loadings > 0.1 * loadings.max(axis=0)).any(axis=1)


def bellman_shift(point: Point, choices: Choices, inverse: Floats) -> Floats:
    """How far the weights would move if the recorded next states took the place of the model's.

    Noise is left out: a weight's shift is 0 unless it is clearly significant.
    """
    moves = choices.moves
    goes_on, known = moves.seen & ~moves.ended, moves.seen | moves.ended

    def surprise(likelihood: Likelihood) -> Floats:
        agent, reached = likelihood.agent, np.zeros(len(known))
        blocks = np.array_split(moves.following[goes_on], 1 + goes_on.sum() // 10_000)
        reached[goes_on] = np.concatenate([agent.grid.basis_at(block) @ agent.value for block in blocks])
        expected = likelihood.sample.of_chosen(likelihood.data.ahead(agent.value))
        return known * (agent.grid.world.gamma * reached - expected)

    if not goes_on.any():
        return np.zeros(len(inverse))
    by_row = _scores_times(point, surprise) @ inverse
    shift, noise = by_row.sum(axis=0), np.linalg.norm(by_row, axis=0)
    return shift * (shift**2 > (2 * np.log(len(shift)) + 10) * noise**2)


def held_out(point: Point, choices: Choices, inverse: Floats) -> dict[str, float]:
    """The mean log-likelihood of held-out actions, under weights fitted without them and under the clone."""
    rows, (first, *_) = choices.held_out, parts(point)
    sample, data = first.likelihood.sample, first.likelihood.data
    if not rows.any():
        return {}
    theta = point.theta - inverse @ _scores_times(point, lambda _: rows).sum(axis=0) / (1 - rows.mean())
    own = np.transpose([each.held().at(theta[at]).log_chances for each, _, at in parts(point)])
    priors = np.log(point.priors) if isinstance(point, MixturePoint) else 0.0
    model = normalised(sample.by_unit(own * rows[:, None]) + priors)[1]
    # For continuous actions, the offset turns a chance among the alternatives into a density.
    offset, clone = sample.by_unit(rows * sample.of_chosen(data.options.offset)), sample.of_chosen(data.clone)
    clone, steps = sample.by_unit(np.log(clone) * rows), sample.by_unit(rows.astype(float))
    gaps = np.log(sample.of_chosen(data.clone)[rows]) - own[rows].max(axis=1)
    total = sample.unit_weight @ steps
    return {
        "log_likelihood": float(sample.unit_weight @ (model - offset) / total),
        "clone_log_likelihood": float(sample.unit_weight @ (clone - offset) / total),
        "standard_error": float(gaps.std() / len(gaps) ** 0.5),
        "steps": int(rows.sum()),
    }


def gain_of_two_types(likelihood: Likelihood, names: tuple[str, ...]) -> float:
    """By how much two types would lower the BIC. They are sought only if the units' scores vary too much."""
    weights, size = likelihood.sample.unit_weight, len(likelihood.theta)
    if len(weights) < 10 or size > len(names):
        return 0.0
    fisher = likelihood.curvature(weights)[1]
    spread = np.linalg.eigvals(invert_information(fisher)[0] @ second_moment(likelihood.scores, weights))
    if spread.real.max() < 1.2 * (1 + (size / len(weights)) ** 0.5) ** 2:
        return 0.0
    options = FitOptions(types=2, tolerance=0.3, max_iterations=8)
    found = search_types(likelihood.held(), names, options, weights=weights, ranges=ranges_of(likelihood))
    gain = (found.point.value - likelihood.value) / weights.mean()
    return float(2 * gain - (size + 1) * np.log(len(weights)))


def ranges_of(likelihood: Likelihood) -> Floats:
    """How far a unit of each weight typically moves a logit."""
    squares = np.einsum("na,nak->k", likelihood.chances, likelihood.advantages**2)
    return np.sqrt(squares / len(likelihood.chances))
