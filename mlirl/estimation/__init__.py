"""Structural estimation of tabular choice models, with inference and counterfactuals.

buses = read_rust_buses("rust_bus", groups=[4], states=90)
fit = estimate(BusModel(states=90, gamma=0.9999), buses, method="nfxp")
print(summary_table(fit))
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mlirl.estimation.bus import BusModel
    from mlirl.estimation.counterfactuals import (
        Counterfactual,
        counterfactual,
        elasticities,
        forecast,
        scenario,
    )
    from mlirl.estimation.fit import estimate
    from mlirl.estimation.flexible import NeuralUtility, Penalized
    from mlirl.estimation.from_data import model_from_data
    from mlirl.estimation.hidden.tables import hidden_state_model
    from mlirl.estimation.hypotheses import LikelihoodRatio, likelihood_ratio_test
    from mlirl.estimation.model import ChoiceModel
    from mlirl.estimation.network.estimator import network_model
    from mlirl.estimation.offline import OfflineModel
    from mlirl.estimation.panel import Panel
    from mlirl.estimation.panel_files import read_panel, write_panel
    from mlirl.estimation.plots import plot_counterfactual, plot_hazards
    from mlirl.estimation.result import Estimate, load_fit
    from mlirl.estimation.rust_files import read_rust_buses
    from mlirl.estimation.settings import FitOptions
    from mlirl.estimation.simulate import simulate_panel
    from mlirl.estimation.state_rewards import learn_state_rewards
    from mlirl.estimation.summary import summary_table

__all__ = [
    "BusModel",
    "ChoiceModel",
    "Counterfactual",
    "Estimate",
    "FitOptions",
    "LikelihoodRatio",
    "NeuralUtility",
    "OfflineModel",
    "Panel",
    "Penalized",
    "counterfactual",
    "elasticities",
    "estimate",
    "forecast",
    "hidden_state_model",
    "learn_state_rewards",
    "likelihood_ratio_test",
    "load_fit",
    "model_from_data",
    "network_model",
    "plot_counterfactual",
    "plot_hazards",
    "read_panel",
    "read_rust_buses",
    "scenario",
    "simulate_panel",
    "summary_table",
    "write_panel",
]

# Imported on first use: the settings need neither SciPy nor pandas, and only formulas need formulaic.
_HOMES = {
    "bus": ("BusModel",),
    "counterfactuals": ("Counterfactual", "counterfactual", "elasticities", "forecast", "scenario"),
    "fit": ("estimate",),
    "flexible": ("NeuralUtility", "Penalized"),
    "from_data": ("model_from_data",),
    "hidden.tables": ("hidden_state_model",),
    "hypotheses": ("LikelihoodRatio", "likelihood_ratio_test"),
    "model": ("ChoiceModel",),
    "network.estimator": ("network_model",),
    "offline": ("OfflineModel",),
    "panel": ("Panel",),
    "panel_files": ("read_panel", "write_panel"),
    "plots": ("plot_counterfactual", "plot_hazards"),
    "result": ("Estimate", "load_fit"),
    "rust_files": ("read_rust_buses",),
    "settings": ("FitOptions",),
    "simulate": ("simulate_panel",),
    "state_rewards": ("learn_state_rewards",),
    "summary": ("summary_table",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
