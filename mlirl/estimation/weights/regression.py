"""Sparse regressions whose terms are products of inputs and hinges, chosen stepwise (after Friedman's MARS).

A term enters only if it is clearly significant. A column that no action moves therefore gets exactly the same
law under every action, so that its noise cannot pass for a reason to choose.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular
from scipy.special import expit, log_expit

from mlirl.estimation.basics import Flags, Floats, Integers

KNOTS = (0.05, 0.25, 0.5, 0.75, 0.95)  # quantiles
MOST_FACTORS = 5
SHORTLIST = 6  # inputs that are tried in products, beyond those with a significant linear effect
SEARCH_ROWS = 12_000  # Terms are sought on this many rows, or on a third of more, and then fitted on all.
EXACT = 1e-3  # a residual this small beside the target's deviation needs no further term
DRAWS = 30  # of the wild bootstrap
RIDGE = 1e-4  # keeps a logit finite where the outcome is certain


class Factor(NamedTuple):
    """An input, or with a `side` of 1 or -1 how far it lies above or below `knot`."""

    column: int
    side: int = 0
    knot: float = 0.0

    def __call__(self, inputs: Floats) -> Floats:
        values = inputs[:, self.column]
        return np.maximum(self.side * (values - self.knot), 0) if self.side else values


Term = tuple[Factor, ...]


@dataclass(frozen=True, eq=False)
class Encoder:
    """Standardises numbers, and turns the columns in `levels` into indicators."""

    mean: Floats
    scale: Floats
    levels: dict[int, Floats]

    @classmethod
    def of(cls, values: Floats, levels: dict[int, Floats]) -> "Encoder":
        deviation = values.std(axis=0)
        return cls(values.mean(axis=0), np.where(deviation > 0, deviation, 1), levels)

    @cached_property
    def sources(self) -> Integers:
        """The column behind each output. A column of two levels needs no indicators."""
        extra = [column for column, levels in self.levels.items() if len(levels) > 2 for _ in levels]
        return np.array([*range(len(self.mean)), *extra], dtype=np.int64)

    def __call__(self, values: Floats) -> Floats:
        numbers = np.subtract(values, self.mean, order="F")
        numbers /= self.scale
        flags = [levels[:, None] == values[:, at] for at, levels in self.levels.items() if len(levels) > 2]
        return np.vstack([numbers.T, *flags]).T if flags else numbers


@dataclass(frozen=True, eq=False)
class Regression:
    """`noise` (terms, DRAWS) holds the coefficients' likely errors. `low` and `high` bound the inputs."""

    terms: list[Term]
    coefficients: Floats
    noise: Floats
    low: Floats
    high: Floats

    def __call__(self, inputs: Floats) -> Floats:
        return self.design(inputs) @ self.coefficients

    def design(self, inputs: Floats) -> Floats:
        """Products stay level beyond the data, so that a regression extrapolates linearly."""
        columns = np.ones((len(self.terms), len(inputs)))
        for values, term in zip(columns, self.terms, strict=True):
            for factor in term:
                part = factor(inputs)
                if len(term) > 1:
                    ends = factor(np.array([self.low, self.high]))
                    part = part.clip(ends.min(), ends.max())
                values *= part
        return columns.T

    def redrawn(self, number: int, doubts: bool) -> "Regression":
        """A regression that another sample might have given. With `doubts`, effects taken for 0 vary too."""
        noise = self.noise[:, number] * (doubts | (self.coefficients != 0))
        return replace(self, coefficients=self.coefficients + noise)


class Regressors:
    """Inputs on which several targets are regressed. Those in `always` are never screened out."""

    def __init__(self, inputs: Floats, always: tuple[int, ...] = ()) -> None:
        self.inputs, self.always = np.asfortranarray(inputs), always
        self.low, self.high = inputs.min(axis=0), inputs.max(axis=0)
        self.threshold = 2 * np.log(inputs.shape[1] + 1) + 9  # for a squared t statistic
        self._searched = np.asfortranarray(self._thinned(self.inputs))
        self._centred = self._searched - self._searched.mean(axis=0)
        gram = self._centred.T @ self._centred
        self._precision = np.linalg.inv(gram + 1e-6 * len(gram) * np.eye(len(gram)))
        squares = self._centred**2 - (self._centred**2).mean(axis=0)
        self._squares = squares / np.maximum(np.linalg.norm(squares, axis=0), 1e-6)
        self._factors: dict[int, list[Factor]] = {}

    def least_squares(
        self, target: Floats, weights: Floats | None = None, *, own: int | None = None, most: int = 30
    ) -> Regression:
        """`own` is the input of which the target is the next value."""
        root = np.ones(len(target)) if weights is None else np.sqrt(weights / weights.mean())
        scale = target.std()
        if own is not None and scale > 0:
            scale = (target - self.refit([(), (Factor(own),)], target)(self.inputs)).std()
        floor = max(EXACT * scale, 1e-6 * target.std(), 1e-12) ** 2
        columns, terms = self._screen(self._thinned(target), own)
        search = _Search(self, columns, terms, self._thinned(root))
        residual = search.residual(self._thinned(root * target))
        while len(search.terms) < len(terms) + most and residual.var() > floor and search.extend(residual):
            residual = search.residual(residual)
        fitted = self._pruned(search.terms, target, root, floor)
        return fitted if own is None or residual.var() <= floor else self._crossed(fitted, target, root)

    def _crossed(self, fitted: Regression, target: Floats, root: Floats) -> Regression:
        """Add the `always` inputs, and products of those that matter with the others that do.

        Choices turn on what an action does. A weak effect that is left out biases the weights unseen, whereas
        one that is kept only widens their errors. If no such input matters, they enter only the `noise`.
        """
        used = list(dict.fromkeys(factor.column for term in fitted.terms for factor in term))
        few, size = used[:SHORTLIST], len(fitted.terms)
        products = [(Factor(min(a, b)), Factor(max(a, b))) for a in few if a in self.always for b in few]
        terms = list(dict.fromkeys([*fitted.terms, *((Factor(a),) for a in self.always), *products]))
        adds = independent(self._blank(terms[1:]).design(self.inputs))[size - 1 :]
        if not adds.any() or 20 * len(terms) > len(target):
            return fitted
        wider = self.refit([*fitted.terms, *compress(terms[size:], adds)], target, root)
        if set(used) & set(self.always):
            return wider
        # An effect that is taken for 0 may be as large as it seemed.
        seeming = np.sum(wider.coefficients[size:] ** 2) * DRAWS / np.sum(wider.noise[size:] ** 2)
        wider.noise[size:] *= max(seeming, 1) ** 0.5
        return replace(wider, coefficients=np.pad(fitted.coefficients, (0, adds.sum())))

    def refit(self, terms: list[Term], target: Floats, root: Floats | float = 1.0) -> Regression:
        """Least squares on given terms, with errors that are robust to uneven noise."""
        blank = self._blank(terms)
        basis, upper = qr((blank.design(self.inputs).T * root).T, mode="economic", check_finite=False)
        inverse, projected = np.linalg.pinv(upper, rcond=1e-12), basis.T @ (root * target)
        scores = basis.T * (root * target - basis @ projected)
        return replace(
            blank, coefficients=inverse @ projected, noise=inverse @ (scores @ _signs(len(target)))
        )

    def logit(self, outcome: Flags, most: int = 12) -> Regression:
        """A binary logit. Score tests propose each term, and the likelihood ratio must confirm it."""
        columns, terms = self._screen(self._thinned(outcome.astype(float)), None)
        fitted, best = self._logit(self._blank(terms), outcome)
        for _ in range(most):
            if -2 * best < self.threshold:
                break
            chance = expit(fitted(self._searched))
            root = np.sqrt(np.maximum(chance * (1 - chance), 1e-4))
            search = _Search(self, columns, fitted.terms, root)
            if not search.extend(search.residual((self._thinned(outcome) - chance) / root), variance=1.0):
                break
            start = dict(zip(fitted.terms, fitted.coefficients, strict=True))
            guess = np.array([start.get(term, 0.0) for term in search.terms])
            wider, value = self._logit(replace(fitted, terms=search.terms, coefficients=guess), outcome)
            if 2 * (value - best) < self.threshold:
                break
            fitted, best = wider, value
        return fitted

    def factors(self, column: int) -> list[Factor]:
        if column not in self._factors:
            values = self._searched[:, column]
            knots = np.unique(np.quantile(values, KNOTS, method="nearest"))
            knots = knots[(knots > values.min()) & (knots < values.max())]
            hinges = [Factor(column, 1 if knot >= 0 else -1, float(knot)) for knot in knots]
            self._factors[column] = [Factor(column), *hinges]
        return self._factors[column]

    def _thinned(self, values: NDArray) -> NDArray:
        return values[:: min(-(-len(values) // SEARCH_ROWS), 3)]

    def _blank(self, terms: list[Term]) -> Regression:
        return Regression(terms, np.zeros(len(terms)), np.zeros((len(terms), 0)), self.low, self.high)

    def _screen(self, target: Floats, own: int | None) -> tuple[list[int], list[Term]]:
        """The inputs worth a search, and the linear terms to begin with."""
        slopes = self._precision @ (self._centred.T @ target)
        residual = target - target.mean() - self._centred @ slopes
        variance = max(residual.var(), 1e-14 * target.var(), 1e-300)
        linear = slopes**2 / (np.diag(self._precision) * variance)
        curved = (residual @ self._squares) ** 2 / variance
        spread = np.abs(residual) - np.abs(residual).mean()
        uneven = (spread @ self._squares) ** 2 / max(spread.var(), 1e-300)
        significant = np.flatnonzero(linear > self.threshold).tolist()
        if own is not None and own not in significant:
            significant.insert(0, own)
        promise = np.maximum(linear, np.maximum(curved, uneven))
        likely = np.argsort(-promise)[: SHORTLIST + min(len(significant), SHORTLIST)].tolist()
        columns = dict.fromkeys([*likely, *self.always, *([] if own is None else [own])])
        return list(columns), [(), *((Factor(column),) for column in significant)]

    def _pruned(self, terms: list[Term], target: Floats, root: Floats, floor: float) -> Regression:
        """Drop the terms that later ones made needless."""
        design = (self._blank(terms).design(self.inputs).T * root).T
        upper = np.asarray(np.linalg.qr(np.c_[design, root * target], mode="r"))
        kept = list(range(len(terms)))
        while 1 < len(kept) < len(upper):
            small = np.asarray(np.linalg.qr(upper[:, [*kept, -1]], mode="r"))
            inverse = solve_triangular(small[:-1, :-1], np.eye(len(kept)))
            variance = max(small[-1, -1] ** 2 / max(len(target) - len(kept), 1), floor)
            statistics = (inverse @ small[:-1, -1]) ** 2 / ((inverse**2).sum(axis=1) * variance)
            weakest = 1 + int(statistics[1:].argmin())
            if statistics[weakest] > self.threshold:
                break
            del kept[weakest]
        return self.refit([terms[index] for index in kept], target, root)

    def _logit(self, start: Regression, outcome: Flags) -> tuple[Regression, float]:
        design, signs, coefficients = start.design(self.inputs), 2.0 * outcome - 1, start.coefficients

        def objective(point: Floats) -> float:
            return float(log_expit(signs * (design @ point)).sum() - RIDGE * point @ point / 2)

        best = objective(coefficients)
        for _ in range(40):
            chance = expit(design @ coefficients)
            curvature = (design.T * (chance * (1 - chance))) @ design + RIDGE * np.eye(len(coefficients))
            gradient = design.T @ (outcome - chance) - RIDGE * coefficients
            step = np.linalg.solve(curvature, gradient)
            if step @ gradient < 1e-2:
                break
            while (value := objective(coefficients + step)) < best:
                step /= 2
            coefficients, best = coefficients + step, value
        noise = np.linalg.solve(curvature, design.T * (outcome - chance) @ _signs(len(outcome)))
        return replace(start, coefficients=coefficients, noise=noise), best


class _Search:
    """Forward selection. A candidate is a chosen term, or an input, times one more factor."""

    def __init__(self, regressors: Regressors, columns: list[int], terms: list[Term], root: Floats) -> None:
        self.inputs, self.root = regressors._searched, root  # noqa: SLF001
        self.threshold = regressors.threshold
        self.factors = [factor for column in columns for factor in regressors.factors(column)]
        self.values = np.array([factor(self.inputs) for factor in self.factors])
        self._squares = self.values**2
        self.terms: list[Term] = []
        self.parents: list[Term] = []
        self.basis = self.parent_values = np.zeros((0, len(root)))
        # Each candidate's squared length, in all and beyond what the chosen terms explain.
        self.whole = self.left = np.zeros((0, len(self.factors)))
        for term in terms:
            self._add(term)
        linear = [(Factor(column),) for column in columns]
        for term in dict.fromkeys([(), *linear, *(term for term in terms if len(term) > 1)]):
            self._add_parent(term)

    def residual(self, values: Floats) -> Floats:
        return values - (self.basis @ values) @ self.basis

    def extend(self, residual: Floats, variance: float | None = None) -> bool:
        """Add the best candidate, if any is significant."""
        if len(residual) < 3 * len(self.terms) + 3:
            return False
        usable = self.left > 1e-9 * self.whole + 1e-12
        gains = ((self.parent_values * residual) @ self.values.T) ** 2 / np.where(usable, self.left, np.inf)
        # Of two candidates that explain about as much, the simpler is the likelier to be the true one.
        size = np.array([len(parent) for parent in self.parents])[:, None]
        size = size + np.array([abs(factor.side) for factor in self.factors])
        merits = gains / (variance or residual.var()) - 3 * size
        for best in np.argsort(-merits, axis=None)[:5]:
            parent, factor = divmod(int(best), len(self.factors))
            if merits[parent, factor] < self.threshold:
                break
            term = tuple(sorted((*self.parents[parent], self.factors[factor])))
            if variance or self._is_robust(term, residual):
                self._add(term)
                if len(term) < MOST_FACTORS and term not in self.parents:
                    self._add_parent(term)
                return True
        return False

    def _is_robust(self, term: Term, residual: Floats) -> bool:
        """Whether the term is significant even if the noise is larger just where the term is."""
        direction = self.residual(self._column(term))
        direction /= np.linalg.norm(direction)
        effect = direction @ residual
        after = (residual - effect * direction) / np.maximum(1 - direction**2, 1e-6)
        return bool(effect**2 > self.threshold * (direction**2 @ after**2) and (direction**2).max() < 0.9)

    def _column(self, term: Term) -> Floats:
        return np.prod([self.root, *(factor(self.inputs) for factor in term)], axis=0)

    def _add(self, term: Term) -> None:
        column = self._column(term)
        direction = self.residual(self.residual(column))
        if (length := np.linalg.norm(direction)) > 1e-7 * np.linalg.norm(column):
            self.terms.append(term)
            self.basis = np.vstack([self.basis, direction / length])
            self.left = self.left - ((self.parent_values * self.basis[-1]) @ self.values.T) ** 2

    def _add_parent(self, term: Term) -> None:
        column = self._column(term)
        whole = self._squares @ column**2
        self.parents.append(term)
        self.parent_values = np.vstack([self.parent_values, column])
        self.whole = np.vstack([self.whole, whole])
        self.left = np.vstack([self.left, whole - (((self.basis * column) @ self.values.T) ** 2).sum(axis=0)])


@dataclass(frozen=True, eq=False)
class Classifier:
    """Chances of several outcomes, as a chain of binary logits: the first or a later one, and so on."""

    links: list[Regression]
    order: Integers  # the outcomes that were seen, rarest first
    count: int

    @classmethod
    def fit(cls, inputs: Floats, outcomes: Integers, count: int, always: tuple[int, ...] = ()) -> Self:
        counts = np.bincount(outcomes, minlength=count)
        order = np.argsort(counts, kind="stable")[(counts == 0).sum() :]
        links, rows = [], np.ones(len(outcomes), dtype=bool)
        for outcome in order[:-1]:
            links.append(Regressors(inputs[rows], always).logit(outcomes[rows] == outcome))
            rows &= outcomes != outcome
        return cls(links, order, count)

    def __call__(self, inputs: Floats) -> Floats:
        chances, left = np.zeros((self.count, len(inputs))), np.ones(len(inputs))
        for outcome, link in zip(self.order, self.links, strict=False):
            chances[outcome] = left * expit(link(inputs))
            left -= chances[outcome]
        chances[self.order[-1]] = left
        return chances.T

    def redrawn(self, *which: Any) -> "Classifier":
        return replace(self, links=[link.redrawn(*which) for link in self.links])


def independent(values: Floats) -> Flags:
    """Which columns add to a constant and the columns before them."""
    centred = values - values.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    centred /= np.where(lengths > 1e-5 * np.linalg.norm(values, axis=0), lengths, np.inf)
    return np.diag(np.linalg.cholesky(centred.T @ centred + 1e-11 * np.eye(len(lengths)))) > 1e-3


@lru_cache(maxsize=2)
def _signs(rows: int) -> Floats:
    """The wild bootstrap's. Regressions on the same rows share them, which correlates their errors."""
    return np.random.default_rng(rows).choice([-1.0, 1.0], (rows, DRAWS))


def draw(chances: Floats, uniform: Floats) -> Integers:
    """The outcome on the last axis of `chances` that each uniform number selects."""
    return (chances.cumsum(axis=-1)[..., :-1] < uniform[..., None]).sum(axis=-1)
