"""A table's model as a `ChoiceModel`, with a matrix of transitions, for the estimators that need one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Floats, Integers, ragged
from mlirl.estimation.evidence import Evidence, Paths
from mlirl.estimation.from_data.description import Description
from mlirl.estimation.from_data.grid import is_numeric
from mlirl.estimation.from_data.laws import MOST_BRANCHES, Law, TooManyStatesError
from mlirl.estimation.from_data.life.cohorts import Forecast
from mlirl.estimation.from_data.life.layers import ADVICE, END, GUESS, reachable, step_from, warn_of_guesses
from mlirl.estimation.from_data.life.model import LifeModel, Sample
from mlirl.estimation.from_data.reading import TablePanel
from mlirl.estimation.from_data.utility import Utility
from mlirl.estimation.model import ChoiceModel, FirstStage
from mlirl.estimation.panel import UNKNOWN, Panel
from mlirl.estimation.result import Estimate
from mlirl.tabular import MDP

LARGEST_DENSE = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Tabulated(ChoiceModel):
    """State s is the combination `keys[s]` of the grid. A final state follows them if a life can end."""

    source: Description
    laws: list[Law]
    keys: Integers

    from_table: ClassVar[bool] = True

    def numbers(self, keys: Integers) -> Integers:
        """-1 for a key that is no state here."""
        return pd.Index(self.keys).get_indexer(keys)

    def panel(self, data: Any) -> Panel:
        return self.source.panel(data)

    def located(self, panel: Panel) -> Panel:
        following = np.where(panel.moved, self.numbers(panel.following), UNKNOWN)
        return replace(panel, state=self.numbers(panel.state), next_state=following)

    def covering(self, panel: Panel) -> ChoiceModel:
        new = np.setdiff1d(panel.state, self.keys)
        return self._again(self.source, self.laws, np.append(self.keys, new)) if new.size else self

    def changed(self, *, transitions: Any = None, payoff: Any = None, available: Any = None) -> ChoiceModel:
        source = self.source.changed(payoff=payoff, available=available)
        return self._again(source, source.changed_laws(self.laws, transitions), self.keys)

    def _again(self, source: Description, laws: list[Law], origins: Integers) -> ChoiceModel:
        source = replace(source, gamma=self.gamma)
        model, _, guessed, _ = _tabulate(source, laws, reachable(source, laws, origins))
        if self.evidence is not None:
            guessed[: len(self.keys)] *= self.evidence.guessed[: len(self.keys)] == 0
        if guessed.any():
            state, action = np.argwhere(guessed)[0]
            warn_of_guesses(int((guessed > 0).sum()), f"{self.actions[action]} in {model.describe(state)}")
        return model

    def forecast(self, fit: Estimate, **change: Any) -> Forecast:
        return self._by_periods(fit).ask("forecast", **change)

    def simulate(self, fit: Estimate, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        return self._by_periods(fit).simulate(*arguments, **keywords)

    def _by_periods(self, fit: Estimate) -> Estimate:
        """The same fit, with the model that follows units through time."""
        if type(self.source.utility) is not Utility:
            raise InputError("A neural utility has no forecast or simulation. Ask for a scenario.")
        seen = np.flatnonzero(fit.sample.counts.sum(axis=1) + fit.sample.start)
        model = LifeModel(replace(self.source, gamma=self.gamma), self.laws, self.state_columns(seen))

        def converted(each: Estimate) -> Estimate:
            sample = Sample(each.sample.counts[seen], each.sample.start[seen], {})
            return replace(each, model=model, sample=sample, types=tuple(map(converted, each.types)))

        return converted(fit)

    @property
    def listed_states(self) -> int:
        return len(self.keys)

    def state_columns(self, states: Integers) -> pd.DataFrame:
        return self.source.grid.frame(self.source.grid.codes(self.keys[states]))

    def describe(self, state: int) -> str:
        grid = self.source.grid
        return f"({grid.describe(grid.codes(self.keys[state : state + 1]), 0)})"

    @property
    def actions(self) -> Sequence[Any]:
        return self.source.actions.tolist()


def first_stage(source: Description, panel: TablePanel) -> FirstStage:
    """Estimate the transitions, and list the states that can follow from the panel's."""
    if source.utility.outcomes:
        raise InputError("A model with outcomes is estimated by nfxp, with a utility of formulas.")
    if not source.grid.has_keys:
        cause = source.why_unlisted
        raise TooManyStatesError(f"This estimator lists every state, but {cause}. Give bins, or use nfxp.")
    transitions = source.transitions(panel)
    keys = np.sort(reachable(source, transitions.laws, np.unique(panel.state)))
    model, paths, guessed, outcomes = _tabulate(source, transitions.laws, keys)
    pairs = (model.numbers(panel.state) * guessed.shape[1] + panel.action)[transitions.rows]
    evidence = Evidence(
        paths=paths,
        laws=[transitions.fitted[position].frequencies(each) for position, each in outcomes.items()],
        unit=panel.unit[transitions.rows],
        weight=panel.weights[transitions.rows],
        moves=np.bincount(pairs, minlength=guessed.size).reshape(guessed.shape),
        guessed=guessed,
        ended=np.zeros(guessed.shape, dtype=bool),
        guess=GUESS,
        advice=ADVICE,
    )
    ordered = len(source.grid.states) == 1 and is_numeric(source.grid.of(source.grid.states[0]))
    details = {"states": len(keys), **transitions.details}
    return FirstStage(replace(model, evidence=evidence, ordered=ordered), transitions.log_likelihood, details)


def _tabulate(
    source: Description, laws: list[Law], keys: Integers
) -> tuple[Tabulated, Paths, Floats, dict[int, Integers]]:
    """The model, its paths, the chance that each pair's move is a guess, and each counted law's outcomes."""
    step, (names, features, known) = step_from(source, laws, keys), source.utility.tables(keys)
    pairs, after = np.flatnonzero(step.is_open.T), step.after.T[step.is_open.T]
    bounds = np.searchsorted(step.source, np.arange(step.source[-1] + 2))
    counts = np.diff(bounds)[after]
    if counts.sum() > MOST_BRANCHES:
        raise TooManyStatesError("The states have too many successors. Use fewer state columns or bins.")
    owner, nth = ragged(counts)
    pair, branch = pairs[owner], bounds[after][owner] + nth
    following = np.where(step.following == END, len(keys), pd.Index(keys).get_indexer(step.following))[branch]
    paths = entries = Paths(pair, following, step.chance[branch])
    if (following == len(keys)).any():
        entries = Paths(*map(np.append, paths, (known.size, len(keys), 1)))
        features = np.concatenate([features, np.zeros_like(features[:1])])
        known = np.vstack([known, np.where(np.arange(known.shape[1]), -np.inf, 0)])
    matrix = sparse.csr_array((entries.chance, entries[:2]), shape=(known.size, len(known)))
    model = Tabulated(
        mdp=MDP(matrix.toarray() if len(known) <= LARGEST_DENSE else matrix, known),
        features=features,
        names=names,
        gamma=source.gamma,
        skip_first_period=source.skip_first_period,
        source=source,
        laws=laws,
        keys=keys,
    )
    guessed = np.bincount(
        pair, paths.chance * (step.doubtful[branch] | step.guessed.T.ravel()[pair]), known.size
    )
    outcomes = {position: each[branch] for position, each in step.outcomes.items()}
    return model, paths, guessed.astype(float).reshape(known.shape), outcomes
