"""`estimate`: one entry point for every kind of model."""

import logging
from dataclasses import fields, replace
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.tables.frames import open_table
from mlirl.estimation.choice_fit import fit_panel
from mlirl.estimation.model import as_panel
from mlirl.estimation.panel import Panel
from mlirl.estimation.panel_files import read_panel
from mlirl.estimation.settings import FitOptions

log = logging.getLogger(__name__)

COLUMNS = ("unit", "period", "state", "action", "increment", "weight")


def estimate(
    model: Any, panel: Any, *, method: str = "nfxp", options: FitOptions | None = None, **changes: Any
) -> Any:
    """Estimate a model by "nfxp", "ccp", "npl", "mpec" or "ml_irl", and log the warnings of the `Estimate`.

    Args:
        panel: a DataFrame, the path of a table, or a `Panel`.
        changes: any of the `FitOptions`, such as `types=2`, `cluster="market"` or `fixed={"RC": 10}`. With a
            hidden state, also the `HiddenOptions`, such as `first_belief="shared"`. For a model that was
            not built from a table, also the names of the columns, as `read_panel` takes them: `weight="w"`.
    """
    if columns := {name: changes.pop(name) for name in COLUMNS if name in changes}:
        inner = getattr(model, "model", model)
        if hasattr(inner, "unit_column") or hasattr(inner, "estimate") or isinstance(panel, Panel):
            raise InputError(f"Give {next(iter(columns))} where the model or the Panel is built, not here.")
        if isinstance(cluster := changes.get("cluster", options and options.cluster), str):
            changes["cluster"] = clusters_of_units(panel, columns.get("unit", "unit"), cluster)
        panel = read_panel(panel, **columns)
    kind, given = getattr(model, "options_type", FitOptions), {**vars(options or FitOptions()), **changes}
    known = [each.name for each in fields(kind)]
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"For this model, estimate has no option {unknown[0]}. It has {', '.join(known)}.")
    fit = fit_model(model, panel, method, kind(**given))
    for warning in fit.warnings:
        log.warning(warning)
    return fit


def fit_model(model: Any, data: Any, method: str, options: Any) -> Any:
    """A model with an `estimate` method fits itself, and refuses the options that it does not honour."""
    if isinstance(options.cluster, str) and (unit := getattr(model, "unit_column", "unit")):
        options = replace(options, cluster=clusters_of_units(data, unit, options.cluster))
    if hasattr(model, "estimate"):
        fit = model.estimate(data, method=method, options=options)
    elif hasattr(model, "dynamics"):
        from mlirl.estimation.hidden import fit_hidden_state

        if method not in ("nfxp", "ml_irl", "hidden_state"):
            raise InputError(
                f"A model with a hidden state cannot be estimated by {method}. Leave out method."
            )
        fit = fit_hidden_state(model, data, options).checked()
    elif hasattr(model, "first_stage"):
        fit = fit_panel(model, as_panel(model, data), method, options)
    else:
        raise InputError(f"estimate takes a model and then the data, but was given a {type(model).__name__}.")
    return replace(fit, warnings=(*fit.warnings, *_unused(options)))


def clusters_of_units(source: Any, unit: str, column: str) -> dict[str, str]:
    """The value that `column` has for each unit of a table."""
    if isinstance(source, Panel):
        raise InputError(
            f"A Panel has no column {column}. Give cluster as a dict from each unit to its group."
        )
    table = open_table(source, [unit, column], "cluster names a column that groups the units.")
    (units, labels), (groups, names) = table.labels(unit), table.labels(column)
    firsts = np.unique(units, return_index=True)[1]
    if (moved := groups != groups[firsts][units]).any():
        raise table.error(
            int(moved.argmax()), f"{column} changes within one {unit}. Keep each in one cluster."
        )
    return {label: names[groups[row]] for label, row in zip(labels, firsts, strict=True)}


def _unused(options: FitOptions) -> list[str]:
    needs = {
        "bootstrap_draws": ("standard_errors=bootstrap", options.standard_errors == "bootstrap"),
        "trajectories": ("gradients=sampled", options.gradients == "sampled"),
        "common": ("two or more types", options.types > 1),
    }
    return [
        f"The option {name} was not used: it is for {need}."
        for name, (need, met) in needs.items()
        if not met and getattr(options, name) != getattr(FitOptions(), name)
    ]
