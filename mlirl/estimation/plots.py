"""Pictures of a fit: fitted against observed hazards, and counterfactuals."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mlirl.estimation.counterfactuals import Counterfactual
from mlirl.estimation.result import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Z_95 = 1.96
BINS = 20
MOST_ACTIONS = 6


def plot_hazards(
    fit: Estimate, panel: Any = None, *, actions: Mapping[int, str] | None = None, state_label: str = "State"
) -> "Figure":
    """Observed shares of the `actions` (numbers and their names), with 95% intervals, and the fitted ones.

    Ordered states are pooled into bins along the horizontal axis. Otherwise each state is a point (many are
    pooled by their fitted probability), and a good fit lies on the diagonal. By default the shares are those
    of the data that were fitted.
    """
    table = fit.probabilities() if panel is None else fit.probabilities(panel)
    names = table.attrs.get("actions") or list(fit.model.actions)
    ordered, scale = table.attrs.get("ordered"), table.attrs.get("mean_weight", fit.mean_weight or 1)
    figure, axes = _figure()
    for index, (action, name) in enumerate(_named(actions, names).items()):
        rows = table[(table.action == names[action]) & table.fitted.notna()]
        rows = rows[rows.iloc[:, 0] <= rows.iloc[:, 0][rows.visits > 0].max()] if ordered else rows
        rows = rows if ordered else rows[rows.visits > 0].sort_values("fitted")
        visits, groups, colour = rows.visits.to_numpy() / scale, np.arange(len(rows)), f"C{index}"
        places = (rows.iloc[:, 0] if ordered else rows.fitted).to_numpy()
        if ordered:
            groups //= max(1, -(-len(rows) // BINS))
            axes.plot(places, rows.fitted.to_numpy(), color=colour, label=f"{name}: fitted")
        elif len(rows) > 2 * BINS:
            groups = ((BINS - 1e-6) * np.cumsum(visits) // visits.sum()).astype(int)
        sums = np.array(
            [np.bincount(groups, each) for each in (visits, rows.chosen / scale, visits * places)]
        )
        size, chosen, x = sums[:, sums[0] > 0]
        share, x = chosen / size, x / size
        bars = np.abs(_wilson(share, size) - share)
        label = f"{name}: observed, with 95% interval"
        axes.errorbar(
            x, share, bars, fmt="o", markersize=4, elinewidth=0.7, color=colour, alpha=0.8, label=label
        )
    if ordered:
        axes.set(xlabel=_plain(state_label), ylabel="Probability in a period")
        # A bin with a handful of visits has an interval that would flatten everything else.
        tallest = max(np.max(line.get_ydata()) for line in axes.lines)
        top = min(axes.get_ylim()[1], 1.6 * tallest + 0.01)
        axes.set_ylim(-0.02 * top, top)
    else:
        axes.axline((0, 0), slope=1, color="grey", linewidth=0.8)
        axes.set(xlabel="Fitted probability", ylabel="Observed share")
    axes.set_title(f"Fitted and observed choices ({fit.method}{'' if fit.converged else ', not converged'})")
    figure.legend(frameon=False, loc="outside lower center", ncols=2, fontsize="small")
    return figure


def plot_counterfactual(
    result: Counterfactual,
    *,
    estimate: float | None = None,
    actions: Mapping[int, str] | None = None,
    scale: float = 1.0,
    label: str | None = None,
) -> "Figure":
    """The shares of the `actions`, times `scale`, with 95% bands. A dotted line marks the `estimate`."""
    figure, axes = _figure()
    for action, name in _named(actions, result.actions or range(result.shares.shape[1])).items():
        share, width = scale * result.shares[:, action], scale * Z_95 * result.standard_errors[:, action]
        axes.plot(result.values, share, marker=".", label=name)
        axes.fill_between(result.values, np.maximum(share - width, 0), share + width, alpha=0.2)
    if estimate is not None:
        axes.axvline(estimate, color="grey", linestyle=":", label="Estimate")
    parameter = _plain(result.parameter)
    label = label or ("Share of a life's periods" if result.over_a_life else "Long-run share of periods")
    axes.set(xlabel=parameter, ylabel=label, title=f"Behaviour as {parameter} changes, with 95% band")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return figure


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # slow to import

    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def _figure() -> tuple["Figure", "Axes"]:
    figure = new_figure(6.4, 4.2)
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _named(actions: Mapping[int, str] | None, names: Sequence[Any]) -> dict[int, str]:
    if actions is None:
        shown = range(len(names) == 2 and not isinstance(names[0], str), min(len(names), MOST_ACTIONS))
        actions = {at: names[at] if isinstance(names[at], str) else f"Action {names[at]}" for at in shown}
    return {action: _plain(name) for action, name in actions.items()}


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _wilson(share: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Wilson's 95% interval, which stays honest when a share is 0."""
    centre = share + Z_95**2 / (2 * size)
    width = Z_95 * np.sqrt(share * (1 - share) / size + Z_95**2 / (4 * size**2))
    return np.array([centre - width, centre + width]) / (1 + Z_95**2 / size)
