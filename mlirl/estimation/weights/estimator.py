"""Fit the weights with finer and finer values, until refining them no longer matters."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlirl._core.errors import InputError, TrainingError
from mlirl.estimation.basics import Flags, Floats, flagged, listed, parameter_vector
from mlirl.estimation.inference import FirstStageNoise, Maximum, infer
from mlirl.estimation.mixture import MixturePoint, climb, infer_types, search_types
from mlirl.estimation.newton import Ascent, invert_information, maximize, newton_step
from mlirl.estimation.result import Estimate, LogLikelihood
from mlirl.estimation.settings import FitOptions
from mlirl.estimation.weights import checks
from mlirl.estimation.weights.basis import World
from mlirl.estimation.weights.checks import Point, parts
from mlirl.estimation.weights.dynamics import Transitions
from mlirl.estimation.weights.likelihood import Likelihood, Sample
from mlirl.estimation.weights.task import Choices, Task
from mlirl.estimation.weights.values import (
    RESOLUTIONS,
    Agent,
    Grid,
    Resolution,
    Table,
    UnsettledError,
    new_grid,
)
from mlirl.tabular.ending import NoFiniteValuesError

log = logging.getLogger(__name__)

# These three are in standard errors.
TOLERANCE = 0.05
NEGLIGIBLE = 0.5  # a change between two resolutions that ends the refinement
INTOLERABLE = 3.0  # an error of approximation that is refused, unless it is also under `SLIGHT`
SLIGHT = 0.1  # of the reward's spread
PRIOR = 100.0  # the prior's deviation of a weight times its feature's
MOST_PAIRS = 1_000_000  # of a recorded state and an alternative
LARGEST_TABLES = 120_000_000  # numbers, beyond which there is no finer resolution
FEWEST_CLUSTERS = 10


class Stage(NamedTuple):
    """The maximum at one resolution. It is `settled` if its policies are soft-optimal."""

    point: Point
    iterations: int
    converged: bool
    settled: bool

    @property
    def agents(self) -> list[Agent]:
        return [part.likelihood.agent for part in parts(self.point)]

    @property
    def inverse(self) -> Floats:
        return invert_information(self.point.information, tolerance=1e-14)[0]


def fit_weights(
    task: Task,
    choices: Choices,
    options: FitOptions,
    simulated: Transitions | None = None,
    *,
    strict: bool = True,
) -> Estimate:
    """The weights at temperature 1. The fit's `policy`, or that of each of its `types`, is an `Agent`.

    With one type its `sample` holds the moves that were scored, and the fitted chances of their alternatives.

    Standard errors add up the noise in the choices, the noise in the dynamics, and what is left of the
    errors of approximation. Raises `TrainingError` if those are too large for the weights to mean anything,
    or without `strict` withholds the weights.
    """
    given, start = {**options.start, **options.fixed}, task.start.copy()
    named = np.flatnonzero(np.isin(task.names, list(given)))
    start[named] = parameter_vector(task.names, given)[named]
    free = np.ones(len(start), dtype=bool)
    free[: len(task.names)] = [name not in options.fixed for name in task.names]
    if not free.any():
        raise InputError("Every weight is fixed, so there is nothing to estimate. Free one.")
    if options.types > 1 and len(start) > len(task.names):
        raise InputError("Types take named weights only. Leave out either the network or types.")
    reduced, warnings = task.holding(free, start), task.checked(choices, simulated)
    world = reduced.world(choices, simulated)
    if (stride := -(-len(choices.unit) * world.actions.points // MOST_PAIRS)) > 1 and task.gamma:
        choices = choices.take(np.arange(len(choices.unit)) % stride == 0)
        warnings.append(f"To bound the memory, only one choice in {stride} is scored. All moves are used.")
    if options.standard_errors is None:
        enough = len(choices.labels) >= FEWEST_CLUSTERS or options.cluster is not None
        options = replace(options, standard_errors="sandwich" if enough else "hessian")
    with np.errstate(all="ignore"):
        return _Fit(reduced, world, choices, options, warnings, strict).estimate(task.names, start, free)


@dataclass(eq=False)
class _Fit:
    task: Task
    world: World
    choices: Choices
    options: FitOptions
    warnings: list[str]
    strict: bool
    withheld: bool = False

    def __post_init__(self) -> None:
        task, choices, moves = self.task, self.choices, self.choices.moves
        self.rng = np.random.default_rng(self.options.seed)
        self.around, chosen = self.world.actions.around(moves.states, moves.actions)
        table = Table(self.world, None, moves.states, self.around, task.start, 0)
        features = table.rewards(task.start)[0][table.is_open]
        spreads = np.maximum(features.std(axis=0), 0.1 * np.abs(features.mean(axis=0)))
        # A weight inside a nonlinear term may have no effect at the start.
        self.spreads = np.where(spreads > 0, spreads, 1.0)
        precision = np.where(np.arange(len(spreads)) < len(task.names), (self.spreads / PRIOR) ** 2, 1.0)
        weight = np.ones(len(chosen)) if choices.weight is None else choices.weight
        of_unit = np.bincount(choices.unit, weight) / np.bincount(choices.unit)
        relative, precision = weight / of_unit[choices.unit], precision * of_unit.mean()
        self.sample = Sample(chosen, choices.unit, relative, of_unit, task.start, precision)

    def stage(self, resolution: Resolution, before: Stage | None) -> Stage:
        agents, states = before.agents if before else [], self.choices.moves.states
        theta = agents[0].theta if before else self.task.start
        grid = new_grid(self.world, states, theta, resolution, agents, self.rng)
        data = grid.tabulate(states, self.around, theta)
        for _ in grid.ways(agents[0] if agents else None):
            stage = self._maximum(grid, data, before)
            if stage.settled and stage.converged:
                break
        return stage

    def _maximum(self, grid: Grid, data: Table, before: Stage | None) -> Stage:
        if before and before.settled:
            agents = [grid.taking_over(agent) for agent in before.agents]
        else:
            thetas = [agent.theta for agent in before.agents] if before else [self.task.start]
            agents = [grid.evaluate(theta, grid.table.clone) for theta in thetas]

        def joined(agents: list[Agent], like: Point | None, *, improves: bool) -> Point:
            each = [Likelihood(data, self.sample, agent, improves=improves) for agent in agents]
            return MixturePoint(like.mixture, like.theta, each) if isinstance(like, MixturePoint) else each[0]

        point = joined(agents, before.point if before else None, improves=False)
        if not (before and before.settled):
            # The clone's values give consistent weights to start from (Hotz and Miller 1993).
            point = self._climb(point).point
        if isinstance(point, Likelihood) and self.options.types > 1:
            brief = replace(self.options, tolerance=0.3, max_iterations=20)
            ranges, weights = checks.ranges_of(point), self.sample.unit_weight
            point = search_types(point, self.task.names, brief, weights=weights, ranges=ranges).point
        held = Stage(point, 0, converged=False, settled=False)
        with suppress(NoFiniteValuesError, UnsettledError):
            return Stage(*self._climb(joined(held.agents, point, improves=True)), settled=True)
        return held

    def _climb(self, point: Any) -> Ascent[Any]:
        most, unit = self.options.max_iterations or 40, self.sample.unit_weight.mean() ** 0.5
        if isinstance(point, MixturePoint):
            found = climb(point, replace(self.options, tolerance=TOLERANCE, max_iterations=most))
        else:
            found = maximize(point, type(point).moved, tolerance=TOLERANCE * unit, max_iterations=most)
        return found._replace(converged=newton_step(found.point).distance < NEGLIGIBLE * unit)

    def _by_unknown(self, point: Point, values: np.ndarray) -> Floats:
        """One number for each weight, as one for each unknown. The types' shares get 0."""
        spread = np.zeros(len(point.theta))
        for part in parts(point):
            spread[part.at] = values
        return spread

    def _errors(self, stage: Stage) -> Floats:
        """The standard errors that the choices alone would leave, or infinity for a weight not reported."""
        inverse, weights = stage.inverse, self.sample.unit_weight
        robust = (((stage.point.scores * weights[:, None]) @ inverse) ** 2).sum(axis=0)
        errors = np.sqrt(np.maximum(np.diag(inverse) * weights.mean(), robust))
        is_network = self._by_unknown(stage.point, np.arange(len(self.spreads)) >= len(self.task.names))
        return np.where(is_network, np.inf, errors)

    def _lost(self, stage: Stage, spurious: Floats) -> Flags:
        """The unknowns that the data cannot pin down."""
        spreads, errors = self._by_unknown(stage.point, self.spreads), self._errors(stage)
        lost = (errors * spreads > PRIOR / 10) | checks.drowned(
            stage.point.information, spurious, spreads, 0.5
        )
        return lost & np.isfinite(errors)

    def refined(self) -> tuple[Stage, Floats, Floats, list[dict[str, Any]]]:
        """The last stage, the change and the spurious information that it brought, and a log of all."""
        before, history = None, []
        for number, resolution in enumerate(RESOLUTIONS):
            stage = self.stage(resolution, before)
            change, spurious = np.zeros(len(stage.point.theta)), 0 * stage.point.information
            comparable = before is not None and before.settled and stage.settled
            if before and comparable:
                change = stage.point.theta - before.point.theta
                spurious = checks.spurious_information(stage.point, before.point)
            lost = self._lost(stage, spurious)
            moved = float((np.abs(change) / self._errors(stage))[~lost].max(initial=0))
            grid = stage.agents[0].grid
            history.append({"functions": grid.here.shape[1], "change": moved if comparable else None})
            log.debug("%s: %s, %s", resolution, stage.point.theta, history[-1])
            # Where the choices are certain, larger weights would do as well.
            if grid.basis is None or stage.point.value > -self.sample.unit_weight.mean():
                return stage, change, spurious, history
            # Coarse values can hide a weight too, so it is given up only where they are far from showing it.
            is_clear = not (lost & ~self._lost(stage, spurious / 4) if number > 1 else lost).any()
            if comparable and stage.converged and moved < NEGLIGIBLE and is_clear:
                break
            tables = grid.table, parts(stage.point)[0].likelihood.data
            if number > 1 and sum(table.later.size for table in tables) > LARGEST_TABLES:
                break
            before = stage
        if not comparable:
            self._refuse(f"the values do not settle under a discount of {self.task.gamma:g}")
        return stage, change, spurious, history

    def estimate(self, names: tuple[str, ...], values: Floats, free: Flags) -> Estimate:
        stage, change, spurious, history = self.refined()
        point, inverse, information = stage.point, stage.inverse, stage.point.information
        noise, more = checks.first_stage_noise(point, inverse, self.rng, doubts=True)
        shift = checks.bellman_shift(point, self.choices, inverse) if self.task.gamma else 0 * change
        if (self._lost(stage, spurious + 3 * more) & ~self._lost(stage, spurious)).any():
            # An effect that is taken for 0 widens the errors, but cannot pass for information.
            more = checks.first_stage_noise(point, inverse, self.rng, doubts=False)[1]
        # The dynamics' actual error is one draw, and may well be thrice its expected size.
        lost = self._lost(stage, spurious + 3 * more)
        errors = np.hypot(self._errors(stage), np.linalg.norm(noise @ inverse, axis=0))
        about = {
            "resolutions": history,
            "values": self._judged(point, change * ~lost, errors, "finer values still move"),
            "dynamics": self._judged(point, shift * ~lost, errors, "the model of the moves may be off in"),
        }
        outside = np.vstack([noise, change @ information, shift @ information])
        details = {"gamma": self.task.gamma, "approximation": about, **self._diagnosed(stage, lost)}
        facts: dict[str, Any] = {
            "log_likelihood": LogLikelihood(self._log_likelihood(point), 0.0),
            "observations": len(self.sample.chosen),
            "details": details,
            "warnings": self.warnings,
        }
        first_stage = FirstStageNoise(outside, np.ones(len(outside)), np.full(len(outside), -1))
        weighted, labels = self.choices.weight is not None, self.choices.labels
        if isinstance(point, MixturePoint):
            pooled = point.types[0]
            with suppress(NoFiniteValuesError, UnsettledError):
                pooled = self._climb(pooled.at(point.theta[point.mixture.positions].mean(axis=0))).point
            agents, anywhere = stage.agents, np.asarray(lost[point.mixture.positions].any(axis=0))
            return infer_types(
                Ascent(point, stage.iterations, stage.converged),
                pooled,
                names,
                self.options,
                labels=labels,
                weighted=weighted,
                unidentified=anywhere,
                first_stage=first_stage,
                of_type=lambda k: {"policy": agents[k]},
                **facts,
            )
        values, weights = values.copy(), self.sample.unit_weight
        values[free] = point.theta
        maximum = Maximum(
            parameters=dict(zip(names, values.tolist(), strict=False)),
            scores=point.scores * weights[:, None],
            inverse=inverse,
            jacobian=np.eye(len(free))[: len(names), free],
            unidentified=lost | self.withheld,
            weights=weights if weighted else None,
            labels=labels,
            first_stage=first_stage,
        )
        facts |= {"converged": stage.converged and not self.withheld, "iterations": stage.iterations}
        facts |= {"policy": point.agent, "sample": (self.choices.moves, point.chances)}
        return infer(maximum, self.options, method="ml_irl", **facts)

    def _log_likelihood(self, point: Point) -> float:
        sample = self.sample
        return float(point.value - sample.by_row(sample.unit_weight) @ sample.of_chosen(self.around.offset))

    def _judged(self, point: Point, error: Floats, errors: Floats, cause: str) -> float:
        """An error of approximation in standard errors. A large one is reported, or refused."""
        sizes, spreads = np.abs(error) / errors, self._by_unknown(point, self.spreads)
        worst = int(np.argmax(sizes * (spreads > 0)))
        names, place = self.task.names, int(self._by_unknown(point, np.arange(len(self.spreads)))[worst])
        what = f"{cause} {names[place % len(names)]} by {sizes[worst]:.1f} standard errors"
        is_large = np.abs(error) * spreads > SLIGHT * np.linalg.norm(point.theta * spreads)
        if (is_large & (sizes > INTOLERABLE)).any():
            self._refuse(what)
        elif sizes[worst] > 1:
            self.warnings.append(f"The standard errors are widened, since {what}.")
        return float(sizes[worst])

    def _refuse(self, cause: str) -> None:
        message = (
            f"The weights cannot be trusted: {cause}. Try a lower gamma, fewer states, or a simulator that "
            "matches the recordings."
        )
        if self.strict:
            raise TrainingError(message)
        self.withheld = True
        self.warnings.append(message)

    def _diagnosed(self, stage: Stage, lost: Flags) -> dict[str, Any]:
        """Figures on how well the model fits, with a warning for each that is poor."""
        point, names = stage.point, self.task.names
        held = checks.held_out(point, self.choices, stage.inverse)
        gap = held["clone_log_likelihood"] - held["log_likelihood"] if held else 0.0
        if held and gap > max(3 * held["standard_error"], 0.02):
            self.warnings.append(
                f"A flexible clone predicts held-out actions better, by {gap:.2f} in log-likelihood a "
                "step. The features miss something, or the discount is wrong, so the weights are only the "
                "best of a poor fit."
            )
        if isinstance(point, MixturePoint):
            return {"held_out": held}
        if lost.any():
            self.warnings.append(
                f"The data cannot identify {listed(flagged(names, lost[: len(names)]))}. Such a term only "
                "shapes the reward, moves with another, pays for an action that is never taken, or sways "
                "choices by less than the error of the values and the dynamics. Drop or fix it."
            )
        if not stage.converged:
            self.warnings.append("The fit did not converge, so the weights may not be the best.")
        if (gain := checks.gain_of_two_types(point, names)) > 20:
            self.warnings.append(
                f"Two types of demonstrator fit far better than one (the BIC falls by {gain:.0f}), and "
                "pooled weights may describe neither. Add types=2."
            )
        return {"held_out": held}
