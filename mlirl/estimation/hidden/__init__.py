"""Choice models in which the agent acts on a belief about a state that nobody sees."""

from mlirl.estimation.hidden.buses import bus_model, bus_specification
from mlirl.estimation.hidden.comparison import choose_hidden_states, compare_with_observed, noise_study
from mlirl.estimation.hidden.diagnosis import contraction_coefficient, diagnose
from mlirl.estimation.hidden.dynamics import FreeDynamics, KnownDynamics, SensorDynamics
from mlirl.estimation.hidden.estimator import fit_hidden_state
from mlirl.estimation.hidden.filtering import filter_beliefs
from mlirl.estimation.hidden.model import HiddenModel
from mlirl.estimation.hidden.plots import plot_beliefs, plot_choice_probability, plot_noise_study
from mlirl.estimation.hidden.policy import BeliefPolicy, simulate, solve
from mlirl.estimation.hidden.result import HiddenFit
from mlirl.estimation.hidden.specification import HiddenOptions, Specification

__all__ = [
    "BeliefPolicy",
    "FreeDynamics",
    "HiddenFit",
    "HiddenModel",
    "HiddenOptions",
    "KnownDynamics",
    "SensorDynamics",
    "Specification",
    "bus_model",
    "bus_specification",
    "choose_hidden_states",
    "compare_with_observed",
    "contraction_coefficient",
    "diagnose",
    "filter_beliefs",
    "fit_hidden_state",
    "noise_study",
    "plot_beliefs",
    "plot_choice_probability",
    "plot_noise_study",
    "simulate",
    "solve",
]
