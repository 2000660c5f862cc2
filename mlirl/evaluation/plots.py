"""Pictures of a learned reward: against the true one, and input by input."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.files import PathLike, save_figure
from mlirl.demos import Demonstrations
from mlirl.evaluation.bands import bands_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mlirl.rewards import Reward

_STRETCH = 50
_MAX_STEPS = 10_000
_MAX_POINTS = 1500
_SHUFFLED_ROWS = 300
_NAMED_INPUTS = 20
_LONGEST_LABEL = 60
_TRENDS = {"raises the reward": "#0072b2", "lowers it": "#d55e00", "does both": "#8c8c8c"}


@dataclass(frozen=True)
class _Group:
    """Steps with their rewards. `stretches` holds the row where each run of consecutive steps begins."""

    name: str
    colour: str
    observations: np.ndarray
    actions: np.ndarray | None
    next_observations: np.ndarray
    learned: np.ndarray
    true: np.ndarray | None
    stretches: np.ndarray

    def pairs(self, *, averaged: bool) -> np.ndarray:
        """(N, 2): the true and learned reward of each step, or their means over each stretch."""
        assert self.true is not None
        steps = np.column_stack([self.true, self.learned])
        if not averaged:
            return steps
        return np.add.reduceat(steps, self.stretches) / np.diff(self.stretches, append=len(steps))[:, None]


def plot_reward(
    reward: "Reward",
    groups: Mapping[str, Demonstrations],
    folder: PathLike,
    *,
    observation_names: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Write reward_vs_true.png and reward_inputs.png into `folder`, and return their figures.

    A reward with error bars also gets reward_bands.png.
    `groups` names sets of episodes with flat observations, as `record` and `fit_to_env` give them.
    By default the observations have the names that a group's file gave them.
    A correlation is None if no true reward varies, or is known.
    """
    scores = (_score(reward, name, f"C{index}", demos) for index, (name, demos) in enumerate(groups.items()))
    scored = list(filter(None, scores))
    if not scored:
        raise InputError("There is nothing to plot: give episodes, with actions if the reward uses them.")
    if observation_names is None:
        given = filter(None, (demos.observation_names for demos in groups.values()))
        observation_names = next(given, [f"observation {index}" for index in range(reward.observation_size)])
    if (count := len(observation_names)) != reward.observation_size:
        raise InputError(f"observation_names needs {reward.observation_size} names, not {count}.")
    effects, trends = _input_effects(reward, scored)
    names = [*observation_names, *(f"action {i}" for i in range(len(effects) - len(observation_names)))]
    order = np.argsort(-effects, kind="stable")[:_NAMED_INPUTS]
    save_figure(_comparison_figure(scored), Path(folder) / "reward_vs_true.png", dpi=110)
    save_figure(_inputs_figure(names, effects, trends, order), Path(folder) / "reward_inputs.png", dpi=110)
    known, bars = [group for group in scored if group.true is not None], {}
    if getattr(reward, "has_error_bars", False):
        ranked = [int(index) for index in np.argsort(-effects[: len(observation_names)], kind="stable")]
        paths = {_plain(group.name): (group.observations, group.actions, group.colour) for group in scored}
        labels = [_plain(name[:_LONGEST_LABEL]) for name in observation_names]
        save_figure(bands_figure(reward, paths, labels, ranked), Path(folder) / "reward_bands.png", dpi=110)
        deviations = {group.name: reward.std(group.observations, group.actions) for group in scored}
        bars["reward_std_by_group"] = {name: float(each.mean()) for name, each in deviations.items()}
    return bars | {
        "reward_correlation": _correlation(known, averaged=False),
        "reward_correlation_averaged": _correlation(known, averaged=True),
        "reward_correlation_by_group": {group.name: _correlation([group], averaged=False) for group in known},
        "learned_reward_by_group": {group.name: float(group.learned.mean()) for group in scored},
        "reward_inputs": {names[index]: float(effects[index]) for index in order},
    }


def _score(reward: "Reward", name: str, colour: str, demos: Demonstrations) -> _Group | None:
    if reward.uses_actions and not demos.has_actions:
        logging.getLogger(__name__).info("The plots leave out %r: it has no actions to score.", name)
        return None
    shape = demos.episodes[0].observations.shape[1:]
    if shape != (reward.observation_size,):
        raise InputError(
            f"The reward takes observations of shape ({reward.observation_size},), but {name!r} has {shape}. "
            "Pass the episodes through mlirl.demos.fit_to_env with the reward's environment."
        )
    # Every k-th episode, so that a large set costs no more than a small one.
    episodes: Sequence[Any] = demos.episodes[:: -(-demos.steps // _MAX_STEPS)]
    before = np.concatenate([episode.observations[:-1] for episode in episodes])
    after = np.concatenate([episode.observations[1:] for episode in episodes])
    actions = np.concatenate([episode.actions for episode in episodes]) if reward.uses_actions else None
    true = None if episodes[0].rewards is None else np.concatenate([episode.rewards for episode in episodes])
    true = true if true is not None and np.isfinite(true).all() else None
    stretches = np.flatnonzero(np.concatenate([np.arange(len(e)) % _STRETCH == 0 for e in episodes]))
    learned = np.asarray(reward(before, actions, after), dtype=np.float64)
    return _Group(name, colour, before, actions, after, learned, true, stretches)


def _correlation(groups: Sequence[_Group], *, averaged: bool) -> float | None:
    """Pearson's r with every group weighted alike, since a random policy's episodes may be very short."""
    parts = [group.pairs(averaged=averaged) for group in groups]
    pairs = np.concatenate([np.empty((0, 2)), *parts])
    if len(pairs) < 3 or not (np.ptp(pairs, axis=0) > 1e-9 * np.abs(pairs).max(axis=0)).all():
        return None
    weights = np.concatenate([np.full(len(part), 1 / len(part)) for part in parts])
    covariance = np.cov(pairs.T, aweights=weights)
    return float(np.clip(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]), -1, 1))


def _input_effects(reward: "Reward", groups: Sequence[_Group]) -> tuple[np.ndarray, list[str]]:
    """How far the reward moves when one input is taken from another step, and in which direction.

    The root mean square change is divided by sqrt(2), so that a linear term w x has the effect |w| std(x).
    """
    rng = np.random.default_rng(0)
    rows = [rng.integers(len(group.learned), size=-(-_SHUFFLED_ROWS // len(groups))) for group in groups]

    def pooled(field: str) -> np.ndarray:
        return np.concatenate([getattr(group, field)[at] for group, at in zip(groups, rows, strict=True)])

    before, after = pooled("observations"), pooled("next_observations")
    actions = pooled("actions") if reward.uses_actions else None
    base = np.array(reward(before, actions, after), dtype=np.float64)
    donors = rng.permutation(len(base))
    # These are views into the arrays above. An observation is swapped both before and after the step.
    inputs = [[*columns] for columns in zip(before.T, after.T, strict=True)]
    if actions is not None:
        inputs += [[column] for column in actions.reshape(len(actions), -1).T]
    raises, lowers, both = _TRENDS
    effects, trends = [], []
    for columns in inputs:
        kept = np.array(columns)
        for column in columns:
            column[:] = column[donors]
        change = reward(before, actions, after) - base
        agreement = change * np.sign((np.array(columns, dtype=np.float64) - kept).sum(axis=0))
        for column, values in zip(columns, kept, strict=True):
            column[:] = values
        effects.append(np.sqrt(np.mean(change**2) / 2))
        one_way = abs(agreement.sum()) > 0.7 * np.abs(agreement).sum()
        trends.append(both if not one_way else raises if agreement.sum() > 0 else lowers)
    return np.array(effects), trends


def _comparison_figure(groups: Sequence[_Group]) -> "Figure":
    from matplotlib.figure import Figure

    known = [group for group in groups if group.true is not None]
    figure = Figure(figsize=(12, 4.4) if known else (6, 4.4))
    *scatters, spread = figure.subplots(1, 3 if known else 1, sharey=True, squeeze=False)[0]
    figure.subplots_adjust(left=0.07 if known else 0.14, right=0.98, bottom=0.12, top=0.91, wspace=0.1)
    for axes in figure.axes:
        axes.locator_params(axis="x", nbins=5)
    for axes, averaged in zip(scatters, (False, True), strict=False):
        for group in known:
            pairs = group.pairs(averaged=averaged)
            shown = np.random.default_rng(0).permutation(pairs)[:_MAX_POINTS]
            size, alpha = (4, 0.7) if averaged else (2.5, 0.35)
            axes.plot(*shown.T, "o", color=group.colour, markersize=size, alpha=alpha, markeredgewidth=0)
        r = _correlation(known, averaged=averaged)
        title = f"Means over {_STRETCH} steps" if averaged else "Single steps"
        axes.set(title=title if r is None else f"{title}: r = {r:.2f}", xlabel="true reward")
    edges = np.histogram_bin_edges(np.concatenate([group.learned for group in groups]), bins=50)
    shapes = []
    for group in groups:
        shares = np.histogram(group.learned, edges)[0] / len(group.learned)
        style: dict[str, Any] = {"color": group.colour, "alpha": 0.55, "linewidth": 0}
        shapes.append(spread.stairs(shares, edges, orientation="horizontal", fill=True, **style))
    spread.set(title="By group" if known else "By group (no true reward is known)", xlabel="share of steps")
    spread.legend(shapes, [_plain(group.name) for group in groups])
    figure.axes[0].set_ylabel("learned reward")
    return figure


def _inputs_figure(
    names: Sequence[str], effects: np.ndarray, trends: list[str], order: np.ndarray
) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    colours = np.array([_TRENDS[trend] for trend in trends])
    # Sizes are in inches and fixed, because automatic layout would double the time that this takes.
    bars_height, overview_height = max(0.22 * len(order), 0.9), 1.9 if len(order) < len(names) else 0
    height = bars_height + overview_height + 1.3
    labels = [_plain(names[index][:_LONGEST_LABEL]) for index in order]
    margin = max(2.0, 0.3 + 0.085 * max(map(len, labels)))
    figure = Figure(figsize=(margin + 6, height))
    left, width = margin / (margin + 6), 5.76 / (margin + 6)
    bars = figure.add_axes((left, (overview_height + 0.6) / height, width, bars_height / height))
    bars.barh(range(len(order)), effects[order], color=colours[order], tick_label=labels)
    bars.set(ylim=(len(order) - 0.4, -0.6), xlim=(0, None))
    bars.set_xlabel("typical change in the reward when this input alone is shuffled")
    bars.set_title("What the reward depends on", pad=26)
    keys = [Patch(color=colour, label=trend) for trend, colour in _TRENDS.items()]
    bars.legend(handles=keys, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 0.99), frameon=False)
    if overview_height:
        overview = figure.add_axes((left, 0.55 / height, width, 1.2 / height))
        overview.vlines(
            range(len(names)), 0, effects, colors=list(colours), linewidth=min(6, 330 / len(names))
        )
        overview.set(xlabel=f"all {len(names)} inputs in order, observations first", ylim=(0, None))
    return figure


def _plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")
