"""A reward with its error bars, greyed out where neither the demonstrations nor the learning agent went."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mlirl.rewards import Reward

DEVIATIONS = 2
SLICES, TICKS, CELLS, PATH_STEPS = 3, 150, 60, 200
# As shares of an input's reached range: how far the plots go beyond it, and what counts as near.
MARGIN, NEAR = 0.25, 0.05
GREY, BLUE = "#d0d0d0", "#0072b2"
_MAPS = {"Reward": "viridis", "Deviation": "magma"}

Steps = tuple[np.ndarray, np.ndarray | None, str]  # observations, actions, and their colour


def bands_figure(
    reward: "Reward", groups: Mapping[str, Steps], names: Sequence[str], inputs: Sequence[int]
) -> "Figure":
    """`inputs` are the numbers of an observation, the most important first."""
    from matplotlib.figure import Figure

    reached = reward.reached()
    observations, actions, _ = next(iter(groups.values()))
    typical = np.argsort(reward(observations, actions))[len(observations) // 2]
    around = _Surroundings(reward, observations[typical], None if actions is None else actions[typical])
    one_hot = reached.shape[1] > 1 and np.isin(reached, (0, 1)).all() and (reached.sum(1) == 1).all()
    shown = [] if one_hot else list(inputs[:SLICES])
    has_map = len(shown) > 1
    figure = Figure((12, 7), layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False).flat
    top = above.subplots(1, max(1, len(shown)), sharey=True, squeeze=False)[0]
    *maps, paths = below.subplots(1, 3 if has_map else 1, squeeze=False)[0]
    if one_hot:
        _states(top[0], around)
    for axes, index in zip(top, shown, strict=False):
        (ticks,), values, deviations, unreached = around.grid([index], TICKS)
        _band(axes, ticks, values, deviations, BLUE)
        axes.fill_between(ticks, 0, 1, unreached, color=GREY, transform=axes.get_xaxis_transform(), zorder=0)
        axes.plot(around.observation[index], reward(around.observation, around.action), "o", color="black")
        axes.set(xlabel=names[index], xlim=(ticks[0], ticks[-1]))
    top[0].set_ylabel("reward")
    how = "In each state" if one_hot else "Through a typical step (the dot)"
    above.suptitle(f"{how}, with {DEVIATIONS} deviations each way. No data reached the grey parts.")
    if has_map:
        _maps(maps, around, shown[:2], names)
    for name, (observations, actions, colour) in groups.items():
        steps = observations[:PATH_STEPS], None if actions is None else actions[:PATH_STEPS]
        _band(paths, np.arange(len(steps[0])), reward(*steps), reward.std(*steps), colour, name)
    paths.set(title="Along each group's first steps", xlabel="step", ylabel="reward")
    paths.legend(paths.lines, list(groups))
    return figure


class _Surroundings:
    """The reward where some inputs of one step are changed."""

    def __init__(self, reward: "Reward", observation: np.ndarray, action: Any) -> None:
        self.reward, self.observation, self.action = reward, observation, action

    def at(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        actions = None if self.action is None else np.repeat([self.action], len(observations), 0)
        return self.reward(observations, actions), self.reward.std(observations, actions)

    def grid(self, inputs: list[int], count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each input's ticks, then the reward, its deviation and whether no data came near, for each cell."""
        reached = self.reward.reached()[:, inputs]
        low, span = reached.min(0), np.where(np.ptp(reached, axis=0) > 0, np.ptp(reached, axis=0), 1)
        ticks = np.linspace(low - MARGIN * span, low + (1 + MARGIN) * span, count).T
        cells = np.stack(np.meshgrid(*ticks), -1).reshape(-1, len(inputs))
        observations = np.repeat([self.observation.astype(np.float32)], len(cells), 0)
        observations[:, inputs] = cells
        unreached = KDTree(reached / span).query(cells / span)[0] > NEAR
        values, deviations = self.at(observations)
        shape = [count] * len(inputs)
        return ticks, values.reshape(shape), deviations.reshape(shape), unreached.reshape(shape)


def _band(axes: Any, ticks: Any, values: Any, deviations: Any, colour: str, label: str | None = None) -> None:
    reach = DEVIATIONS * deviations
    axes.fill_between(ticks, values - reach, values + reach, color=colour, alpha=0.3, linewidth=0)
    axes.plot(ticks, values, color=colour, label=label)


def _states(axes: Any, around: _Surroundings) -> None:
    states = np.arange(len(around.observation))
    values, deviations = around.at(np.eye(len(states), dtype=np.float32))
    axes.errorbar(states, values, DEVIATIONS * deviations, fmt="o", color=BLUE, markersize=4)
    for state in states[~around.reward.reached().any(0)]:
        axes.axvspan(state - 0.5, state + 0.5, color=GREY, linewidth=0, zorder=0)
    axes.set_xlabel("state")


def _maps(panels: Sequence[Any], around: _Surroundings, inputs: list[int], names: Sequence[str]) -> None:
    ticks, *layers, unreached = around.grid(inputs, CELLS)
    for axes, layer, (title, colours) in zip(panels, layers, _MAPS.items(), strict=True):
        mesh = axes.pcolormesh(*ticks, np.ma.array(layer, mask=unreached), cmap=colours)
        axes.figure.colorbar(mesh, ax=axes)
        axes.set(title=title, xlabel=names[inputs[0]], ylabel=names[inputs[1]], facecolor=GREY)
