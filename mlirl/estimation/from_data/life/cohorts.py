"""Following units through a life: exactly, as mass on the states, or by drawing them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.counterfactuals import LONG_RUN
from mlirl.estimation.formulas import Expression
from mlirl.estimation.from_data.description import Description
from mlirl.estimation.from_data.life.induction import Agent, columns
from mlirl.estimation.from_data.life.layers import Life
from mlirl.estimation.from_data.life.payoffs import Cells
from mlirl.estimation.plots import new_figure
from mlirl.estimation.result import critical_value
from mlirl.estimation.simulate import RowSampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NEGLIGIBLE = 1e-14  # the mass in a state
LONGEST_LIFE = 1e6  # periods, beyond which a life counts as never ending


class UnitType(NamedTuple):
    """The units of one type. `start` weighs the life's observed states, and sums to 1."""

    share: float
    agent: Agent
    start: Floats


class Forecast(NamedTuple):
    """Both tables have a baseline, a scenario, and the change with its standard_error, lower and upper.

    Attributes:
        summary: a row for each figure of a whole life.
        by_period: a row for each figure and period. It also has what was observed, and the standard errors
            of the baseline and of the scenario.
        width: of the intervals, in standard errors to each side.
    """

    summary: pd.DataFrame
    by_period: pd.DataFrame
    changed: bool
    width: float

    def __repr__(self) -> str:
        return self.summary.to_string(float_format="{:.4f}".format)

    def plot(self, outcomes: Sequence[str] | str | None = None) -> "Figure":
        """A panel for each figure by period, with its interval and the data."""
        known = list(self.by_period.index.unique("outcome"))
        shown = known[:24] if outcomes is None else np.atleast_1d(outcomes).tolist()
        if not shown or not {*shown} <= {*known}:
            raise InputError(f"Choose the outcomes to plot from {', '.join(known)}.")
        across = min(len(shown), 3 if len(shown) < 10 else 4)
        rows = -(-len(shown) // across)
        figure = new_figure(0.6 + 3.0 * across, 0.7 + 2.2 * rows)
        for number, name in enumerate(shown):
            axes, table = figure.add_subplot(rows, across, number + 1), self.by_period.loc[name]
            for line in ["baseline", "scenario"][: 1 + self.changed]:
                half = self.width * table[f"{line}_standard_error"]
                label = f"{line.capitalize()}, with its interval"
                axes.plot(table[line], marker="." * (len(table) < 15), label=label)
                axes.fill_between(table.index, table[line] - half, table[line] + half, alpha=0.2, linewidth=0)
            if table.observed.notna().any():
                axes.plot(table.observed, "o", color="black", markersize=2.5, label="Observed")
            axes.set_title(name, fontsize="medium", parse_math=False)
            axes.set_xlabel(str(table.index.name) * (number + across >= len(shown)), parse_math=False)
            axes.spines[["top", "right"]].set_visible(False)
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, frameon=False, loc="outside lower center", ncols=3)
        return figure


class Cohort:
    """Units that enter a life where the panel's did. A stationary life is followed for `periods`.

    Each figure is the ratio of two sums over the mass, so that types and periods can be added up first.
    """

    def __init__(
        self,
        description: Description,
        life: Life,
        cells: Cells,
        measures: Mapping[str, Expression],
        periods: int,
    ) -> None:
        self.description, self.life, self.cells, self.periods = description, life, cells, periods
        self.length, self.measures = periods if life.stationary else len(life.layers), list(measures)
        self.actions, self.outcomes = len(description.actions), description.utility.outcomes
        self._measured = [self._measure(layer.codes, measures) for layer in life.layers]
        self.names = [f"share:{action}" for action in description.actions]
        self.names += [f"mean:{name}" for name in measures]
        self._seen: list[tuple[int, list[int]]] = []  # an outcome, and the actions after which it is averaged
        for number, outcome in enumerate(self.outcomes):
            apart = [[action] for action in outcome.formulas if len(outcome.formulas) > 1]
            self._seen += [(number, each) for each in (list(outcome.formulas), *apart)]
            self.names.append(f"mean:{outcome.column}")
            self.names += [f"mean:{outcome.column}:{description.actions[a]}" for (a,) in apart]

    def _measure(self, codes: Any, measures: Mapping[str, Expression]) -> Floats:
        grid, found = self.life.grid, np.zeros((len(measures), len(next(iter(codes.values()))) + 1))
        for row, expression in zip(found, measures.values(), strict=True):
            row[1:] = grid.numbers(expression, codes)
        return found

    def _sums(self, choices: Floats, measured: Floats, outcomes: Sequence[tuple[Floats, Floats]]) -> Floats:
        """Numerators and denominators. `outcomes` has each one's sums and mass, by action."""
        plain = np.append(choices.sum(axis=1), measured @ choices.sum(axis=0))
        means = [[part[actions].sum() for part in outcomes[number]] for number, actions in self._seen]
        return np.c_[[plain, np.full(len(plain), choices.sum())], np.reshape(means, (-1, 2)).T]

    def _period(
        self, kind: UnitType, period: int, mass: Floats, means: list[Floats]
    ) -> tuple[Floats, Floats, Floats]:
        """The sums over all choices, those of the measures over last choices, and the mass that goes on."""
        layer, size = self.life.layers[period], len(kind.agent.values[period + 1])
        states = np.flatnonzero(mass[1:] > NEGLIGIBLE) + 1
        choices, after = kind.agent.policy(period, states) * mass[states], columns(layer.after, states)
        measured, cells = columns(self._measured[period], states), columns(self.cells.index[period], states)
        amounts = [
            np.einsum("as,as->a", choices, each[self.cells.starts[period] :].take(cells)) for each in means
        ]
        sums = self._sums(choices, measured, [(each, choices.sum(axis=1)) for each in amounts])
        last = np.einsum("as,as->s", choices, layer.ahead(1.0 * (np.arange(size) == 0)).take(after))
        finals = np.array([measured @ last, np.full(len(measured), last.sum())])
        return sums, finals, layer.onward(choices, size, after)[1]

    def _walk(self, kind: UnitType) -> tuple[Floats, Floats, Floats]:
        """The sums by period, over a whole life, and over its last choices."""
        life, means = self.life, [kind.agent.payoffs.means(number) for number in range(len(self.outcomes))]
        mass, by_period, last = np.zeros(life.layers[0].size), list[Floats](), list[Floats]()
        for period in [0] * self.length if life.stationary else range(self.length):
            if not (life.stationary and by_period):
                mass += np.bincount(
                    life.state[life.observed[period]], kind.start[life.observed[period]], len(mass)
                )
            sums, ended, mass = self._period(kind, period, mass, means)
            by_period, last = [*by_period, sums], [*last, ended]
        if not life.stationary:
            return np.array(by_period), np.sum(by_period, axis=0), np.sum(last, axis=0)
        start = np.bincount(life.state, kind.start, len(mass))
        visits = kind.agent.resolvent(LONG_RUN).solve(start, trans="T")
        return np.array(by_period), *self._period(kind, 0, visits, means)[:2]

    def shares(self, kinds: Sequence[UnitType]) -> Floats:
        return _ratio(np.sum([kind.share * self._walk(kind)[1] for kind in kinds], axis=0))[: self.actions]

    @property
    def rows(self) -> list[str]:
        """The figures of a whole life."""
        finals = [f"final:{name}" for name in self.measures]
        return [*self.names[: self.actions], "periods", "welfare", *self.names[self.actions :], *finals]

    def figures(self, kinds: Sequence[UnitType], worth: Sequence[float], length: int) -> Floats:
        """Those of a whole life, and then `names` by period. `worth` is each type's utility of money."""
        walks = [[kind.share * each for each in self._walk(kind)] for kind in kinds]
        by_period, whole, last = (np.sum(each, axis=0) for each in zip(*walks, strict=True))
        welfare = sum(
            kind.share * kind.start @ kind.agent.at_observed()[1] / own
            for kind, own in zip(kinds, worth, strict=True)
        )
        ends = 1.0 if whole[1, 0] < LONGEST_LIFE and not self.description.static else np.nan
        shares, means = np.split(_ratio(whole), [self.actions])
        finals = ends * _ratio(last)
        paths = np.pad(_ratio(by_period), ((0, length - self.length), (0, 0)), constant_values=np.nan)
        return np.r_[shares, ends * whole[1, 0], welfare, means, finals, paths.T.ravel()]

    def forecast(
        self, figures: Floats, errors: Floats, sample: Any, *, level: float, changed: bool
    ) -> Forecast:
        """The tables, from the `figures` of the baseline, the scenario and the change, and their `errors`."""
        width, size = critical_value(level), len(self.rows)
        table = pd.DataFrame(figures.T, columns=["baseline", "scenario", "change"])
        table["standard_error"] = errors[2]
        table["lower"], table["upper"] = figures[2] - width * errors[2], figures[2] + width * errors[2]
        table["baseline_standard_error"], table["scenario_standard_error"] = errors[:2]
        times = self._times((len(table) - size) // len(self.names))
        index = pd.MultiIndex.from_product([self.names, times], names=["outcome", times.name])
        by_period = table[size:].set_axis(index)
        by_period.insert(0, "observed", self._observed(sample, len(times)).T.ravel())
        summary = table.iloc[:size, :6].set_axis(pd.Index(self.rows, name="outcome"))
        filled = [each.dropna(how="all", subset=["baseline", "scenario"]) for each in (summary, by_period)]
        return Forecast(filled[0], filled[1], changed, width)

    def _observed(self, sample: Any, length: int) -> Floats:
        """The data's figures, with a row for each period, where a clock tells the periods."""
        found = np.full((length, len(self.names)), np.nan)
        for period, own in enumerate(() if self.life.stationary else self.life.observed):
            empty = np.zeros((2, *sample.counts.shape))
            outcomes = [sample.outcomes.get(each.column, empty)[:, own].sum(axis=1) for each in self.outcomes]
            measured = self._measured[period][:, self.life.state[own]]
            found[period] = _ratio(self._sums(sample.counts[own].T, measured, outcomes))
        return found

    def _times(self, length: int) -> pd.Index:
        if not (clock := self.description.clock):
            return pd.RangeIndex(length, name="period")
        first = self.life.grid.of(clock.column)[self.life.layers[0].codes[clock.column]].min()
        step = int(clock.step) if clock.step % 1 == 0 else clock.step
        return pd.Index(first + step * np.arange(length), name=clock.column)

    def drawn(self, kinds: Sequence[UnitType], units: int, generator: np.random.Generator) -> pd.DataFrame:
        reader, parts = self.description.reader, []
        of_unit = generator.choice(len(kinds), units, p=[kind.share for kind in kinds])
        for number, kind in enumerate(kinds):
            for each in self._drawn(kind, np.flatnonzero(of_unit == number), generator):
                parts.append(each.assign(type=number + 1) if len(kinds) > 1 and "type" not in each else each)
        frame = pd.concat(parts).sort_values(reader.unit, kind="stable", ignore_index=True)
        return frame[list(dict.fromkeys([reader.unit, reader.period, reader.action, *frame]))]

    def _drawn(
        self, kind: UnitType, units: Integers, generator: np.random.Generator
    ) -> Iterator[pd.DataFrame]:
        life, reader, (origin, step) = self.life, self.description.reader, self.description.calendar
        first, payoffs = generator.choice(len(kind.start), len(units), p=kind.start), kind.agent.payoffs
        state, entry = np.zeros(len(units), dtype=np.int64), life.period[first]
        for time in range(self.length):
            layer = life.layers[period := 0 if life.stationary else time]
            state[entry == time] = life.state[first[entry == time]]
            alive = np.flatnonzero((state > 0) & (time < entry + self.periods))
            noise = generator.gumbel(size=(self.actions, len(alive)))
            action = (kind.agent.action_values(period, state[alive]) + noise).argmax(axis=0)
            codes = {name: each[state[alive] - 1] for name, each in layer.codes.items()}
            frame = life.grid.frame(codes | {reader.action: action})
            frame[reader.period] = frame.get(reader.period, origin + step * time)
            frame[reader.unit] = units[alive]
            cells = self.cells.starts[period] + self.cells.index[period][action, state[alive]]
            for number, outcome in enumerate(self.outcomes):
                index = payoffs.indices[number][cells]
                sigma = payoffs.theta[self.cells.sigmas[number][action]]
                if outcome.link == "logit":
                    values = 1.0 * (generator.logistic(size=len(alive)) < index)
                else:
                    error = sigma * generator.normal(size=len(alive))
                    values = outcome.mean(index + error - sigma**2 / 2 * bool(outcome.link))
                frame[outcome.column] = np.where(np.isin(action, list(outcome.formulas)), values, np.nan)
            yield frame
            after, state = layer.after[action, state[alive]], np.zeros_like(state)
            if layer.moves is not None:
                after = RowSampler(layer.moves)(after, generator.random(len(alive)))
            state[alive] = after


def _ratio(sums: Floats) -> Floats:
    above, below = np.moveaxis(sums, -2, 0)
    return above / np.where(below > 0, below, np.nan)
