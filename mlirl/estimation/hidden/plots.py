"""Pictures of beliefs, of the policy over beliefs, and of the price of ignoring noise."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mlirl._core.errors import InputError
from mlirl.estimation.hidden.comparison import NoiseStudy
from mlirl.estimation.hidden.result import HiddenFit
from mlirl.estimation.plots import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_UNITS = 40
_LANE = 0.85
_MOST_DOTS, _MOST_LABELS = 300, 12
_LOWEST_SHADE = 1e-6


def plot_beliefs(fit: HiddenFit, *, units: Sequence[int] | None = None, action: int = 1) -> "Figure":
    """Each unit's belief over time as stacked bands, with a mark wherever it took `action`.

    `units` are positions in the panel, by default the first 40.
    """
    from matplotlib import colormaps
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    panel, names = fit.panel, fit.specification.dynamics.state_names
    shown = list(range(min(panel.units, MOST_UNITS)) if units is None else units)
    if not shown or not all(0 <= unit < panel.units for unit in shown):
        raise InputError(f"`units` are positions from 0 to {panel.units - 1}, but {shown} was given.")
    marked = _action_name(fit, action)
    figure = new_figure(9, 1.3 + max(0.26 * len(shown), 1.5))
    axes, colours = figure.subplots(), colormaps["RdYlBu"](np.linspace(0.85, 0.25, len(names)))
    for lane, unit in enumerate(shown):
        own, floor = panel.unit == unit, -lane - _LANE / 2
        periods = (panel.time if fit.specification.from_table else panel.period)[own]
        edges = np.arange(periods[0], periods[-1] + 2)
        levels = np.full((len(names) + 1, len(edges) - 1), floor)  # Gaps and unknown beliefs stay blank.
        levels[1:, panel.age[own]] += _LANE * np.nan_to_num(fit.beliefs[own]).cumsum(axis=1).T
        for colour, below, above in zip(colours, levels, levels[1:], strict=False):
            axes.stairs(above, edges, baseline=below, fill=True, color=colour, linewidth=0)
        taken = periods[panel.action[own] == action] + 0.5
        axes.plot(taken, np.full(len(taken), -lane), "v", color="black", markersize=6)
    axes.set_yticks(
        -np.arange(len(shown)), [panel.labels[unit][:20] for unit in shown], size=8, parse_math=False
    )
    axes.set(
        xlabel="Period", ylabel="Unit (each strip runs from 0 to 1)", xmargin=0, ylim=(0.5 - len(shown), 0.5)
    )
    axes.spines[["top", "right", "left"]].set_visible(False)
    prefix = "" if fit.is_bus else "state "
    bands = [Patch(color=colour, label=prefix + name) for colour, name in zip(colours, names, strict=True)]
    mark = Line2D([], [], marker="v", color="black", linestyle="", label=marked)
    title = "Belief over time" + f", {len(shown)} of {panel.units} units" * (len(shown) < panel.units)
    figure.legend(handles=[*bands, mark], loc="outside upper center", ncols=6, frameon=False, title=title)
    return figure


def plot_choice_probability(fit: HiddenFit, *, action: int = 1, period: int = 0) -> "Figure":
    """The chance of `action` over the observation and the belief, with dots where it was taken.

    The belief runs from the first hidden state to each of the others, one panel each.
    """
    from matplotlib.colors import LogNorm, Normalize

    name, model = _action_name(fit, action), fit.model
    states, size = fit.specification.dynamics.state_names, model.hidden_states
    observations, shares = np.arange(fit.specification.listed_observations), np.linspace(0, 1, 101)
    z, share = (part.ravel() for part in np.meshgrid(observations, shares))
    corners, others = np.eye(size), range(1, size) or range(1)
    maps = [
        fit.policy.probabilities(z, corners[0] + share[:, None] * (corners[other] - corners[0]), period)
        for other in others
    ]
    chances = np.maximum(
        np.reshape(maps, (len(maps), len(shares), len(observations), -1))[..., action], 1e-300
    )
    # A rare action, such as a replacement, shows only on a logarithmic scale.
    is_rare = np.median(chances) < 0.05 and chances.max() > 10 * _LOWEST_SHADE
    norm = LogNorm(max(chances.min(), _LOWEST_SHADE), chances.max()) if is_rare else Normalize(0, 1)
    figure = new_figure(2 + 4.6 * len(maps), 4.4)
    grid = figure.subplots(1, len(maps), squeeze=False).ravel()
    taken = np.flatnonzero(fit.panel.action == action)
    if model.horizon is not None:
        taken = taken[fit.panel.age[taken] == period]
    for axes, other, shades in zip(grid, others, chances, strict=True):
        mesh = axes.pcolormesh(observations, shares, shades, norm=norm, shading="nearest", rasterized=True)
        on_edge = taken[fit.beliefs[taken][:, [0, other]].sum(axis=1) > 0.9]
        dots = on_edge[:: max(len(on_edge) // _MOST_DOTS, 1)]
        axes.scatter(fit.panel.state[dots], fit.beliefs[dots, other], s=14, c="white", edgecolors="black")
        axes.xaxis.get_major_locator().set_params(integer=True)
        if fit.specification.from_table and len(observations) <= _MOST_LABELS:
            columns = fit.specification.state_columns(observations).astype(str)
            axes.set_xticks(observations, columns.agg("\n".join, axis=1), parse_math=False)
        axes.set(xlabel="Mileage bin" if fit.is_bus else "Observation", ylim=(0, 1))
        axes.set_ylabel(f"Belief in state '{states[other]}'" + f", against '{states[0]}'" * (size > 2))
    figure.colorbar(mesh, ax=list(grid), label="Probability in a period")
    figure.suptitle(f"Probability of {name} (dots: where it was observed)")
    return figure


def plot_noise_study(study: NoiseStudy) -> "Figure":
    """The errors of the fully observed and the hidden-state model as the observations get noisier."""
    figure = new_figure(9, 3.8)
    parts = {"Reward parameters": study.reward_errors, "Transition probabilities": study.transition_errors}
    for axes, (title, errors) in zip(figure.subplots(1, 2), parts.items(), strict=True):
        axes.plot(study.noise, errors["observed"], "o-", color="C1", label="Fully observed model")
        axes.plot(study.noise, errors["hidden"], "s-", color="C0", label="Hidden-state model")
        axes.set(title=title, xlabel="Chance that an observation is wrong", ylabel="Largest error")
        axes.set_ylim(bottom=0)
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def _action_name(fit: HiddenFit, action: int) -> str:
    if not 0 <= action < fit.model.actions:
        raise InputError(f"The model has actions 0 to {fit.model.actions - 1}, not {action}.")
    return ("keeping", "replacement")[action] if fit.is_bus else f"action {fit.specification.actions[action]}"
