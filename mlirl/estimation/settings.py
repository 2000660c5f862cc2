"""The settings of the tabular estimators, for Python and the command line. Importing this module is cheap."""

from dataclasses import fields, replace
from typing import Any

from mlirl._core.declaring import POSITIVE, at_least, check_settings, one_of, setting, settings
from mlirl._core.errors import InputError

TOLERANCE = 1e-6
TABULAR_GAMMA = 0.95


@settings
class FitSettings:
    """What every fit takes."""

    objective: str = setting(
        "likelihood", "The likelihood, or the paper's surrogate.", one_of("likelihood", "surrogate")
    )
    gradients: str = setting(
        "exact", "Exact, or for ml_irl sampled from simulated trajectories.", one_of("exact", "sampled")
    )
    standard_errors: str | None = setting(
        None,
        "By default the Hessian's, or the sandwich (clustered by unit) with weights or the surrogate. "
        "bhhh, also called opg, is the outer product of the scores.",
        one_of("hessian", "sandwich", "bhhh", "opg", "bootstrap", "none"),
    )
    cluster: Any = setting(
        None, "A column that groups the units, such as market, or in Python each unit's group by its name."
    )
    bootstrap_draws: int = setting(200, "Resamples of the units, for the bootstrap.", at_least(2))
    trajectories: int = setting(1000, "Simulated in each step, with sampled gradients.", at_least(1))
    tolerance: float = setting(
        TOLERANCE, "Stop when the next step is shorter than this many standard errors.", POSITIVE
    )
    max_iterations: int | None = setting(None, "By default 500, or 200 with sampled gradients.", at_least(1))
    start: dict[str, float] = setting({}, "First guesses by name; 0 for the rest.")
    fixed: dict[str, float] = setting({}, "Parameters held at a value.")
    estimate_gamma: bool = setting(False, "Estimate the discount too, as the parameter gamma.")
    types: int = setting(1, "Unobserved types of unit, each with a utility of its own.", at_least(1))
    common: list[str] = setting([], "With unobserved types, the parameters that all types share.")


@settings
class FitOptions(FitSettings):
    """How to estimate. docs/estimation.md describes each option."""

    seed: int = setting(
        0, "For the bootstrap, sampled gradients and the first guesses at types.", at_least(0)
    )

    def __post_init__(self) -> None:
        check_settings(self)
        if self.objective == "surrogate" and self.standard_errors in ("hessian", "bhhh", "opg"):
            raise InputError(
                "The surrogate's Hessian and scores give no standard errors. Use sandwich or bootstrap."
            )
        if self.cluster is not None and self.standard_errors not in (None, "sandwich", "bootstrap"):
            raise InputError(
                f"standard_errors={self.standard_errors} has no clusters. Use sandwich or bootstrap."
            )


def without_errors(options: Any, **changes: Any) -> Any:
    """The options of an auxiliary fit, such as a bootstrap draw."""
    return replace(options, gradients="exact", standard_errors="none", cluster=None, **changes)


def refuse_unused(method: str, options: FitOptions, *, model: str, honoured: str) -> None:
    """For a model with an estimator of its own, so that no option is ignored in silence."""
    if method not in ("nfxp", "ml_irl"):
        raise InputError(f"{model} cannot be estimated by {method}. Use ml_irl or nfxp, which agree for it.")
    refuse_changed(options, honoured, model)


def refuse_changed(settings: Any, honoured: str, user: str, prefix: str = "") -> None:
    """`honoured` lists, parted by spaces, the settings that may differ from their defaults."""
    defaults = type(settings)()
    for name in (entry.name for entry in fields(settings) if entry.name not in honoured.split()):
        value, default = getattr(settings, name), getattr(defaults, name)
        if value is not None if default is None else value != default:
            shown = f"={value}" if isinstance(value, str | int | float) else ""
            raise InputError(f"{user} does not use {prefix}{name}{shown}. Leave it out.")


@settings
class ScenarioSettings:
    """A change to the fitted model."""

    parameters: dict[str, float] = setting({}, "New values by name; gamma is the discount.")
    transitions: Any = setting(
        None, "New transitions: an npz file, the increments of buses, or as env.transitions for a panel."
    )
    payoff: dict[str, str] = setting({}, "For env=panel, an expression that is added to an action's utility.")
    available: dict[str, str] = setting({}, "For env=panel, a new condition under which an action is open.")
    transfer: dict[str, str] = setting({}, "For env=panel, an amount of money that is paid with an action.")
    states: dict[str, str] = setting({}, "For env=panel, other values for the states in which units start.")
    measures: dict[str, str] = setting({}, "For env=panel, further expressions in the states to report.")
    money: str | None = setting(None, "The parameter on an amount of money, to give welfare in its units.")


@settings
class EstimationSettings(FitSettings):
    """How the tabular estimators fit, test and report."""

    horizon: int | None = setting(None, "The number of decisions; by default there is no last.", at_least(1))
    known_reward: bool | None = setting(
        None, "Whether the file's R is a known payoff. By default it is, unless the features can express it."
    )
    skip_first_period: bool | None = setting(
        None, "Leave each unit's first choice out. By default true for buses, as in Rust's tables."
    )
    penalty: float = setting(
        0.0, "offline_ml_irl charges penalty / sqrt(1 + visits) for a state and action.", at_least(0)
    )
    ends: list[int] | None = setting(
        None, "For offline_ml_irl, the states in which a choice is the last; [] for none."
    )
    tests: list[str] = setting([], "Likelihood-ratio tests: fixed, myopia, linear, pooling.")
    counterfactual: str | None = setting(None, "The parameter to vary; by default RC for buses.")
    counterfactual_values: list[float] = setting([], "Its values; by default half to twice the estimate.")
    scenario: ScenarioSettings = setting(ScenarioSettings(), "A change whose effects go to scenario.csv.")
    elasticities: bool = setting(False, "Write each action's elasticities to elasticities.csv.")
    plots: bool = setting(True, "Draw the hazards and the counterfactual.")


@settings
class PanelColumns:
    """What a panel's table calls its columns."""

    unit: str = setting("unit", "The column that names the unit. Letter case does not matter.")
    period: str = setting("period", "The column of periods: numbers or dates.")
    state: str = setting("state", "The column of states. If there is a next_state, it is used.")
    action: str = setting("action", "The column of actions.")
    increment: str | None = setting(
        None, "Bins travelled up to the next period; by default increment, if any."
    )
    weight: str | None = setting(None, "The column of sampling weights.")


@settings
class FleetSettings:
    """A simulated fleet."""

    buses: int = setting(200, "Buses in the fleet.", at_least(1))
    months: int = setting(120, "Months of records for each.", at_least(1))
    parameters: dict[str, float] = setting({}, "True values by name; by default like Rust's group 4.")
    increments: list[float] = setting([], "The chances of travelling 0, 1, 2... bins a month.")


@settings
class BusSettings:
    """Rust's bus engines: keep or replace, on a grid of mileage."""

    kind: str = setting("zurcher", "Which front end reads these settings.")
    name: str = setting("zurcher", "Names the run folder.")
    groups: list[Any] = setting([4], "Rust's groups 1 to 8, or d309.")
    states: int = setting(90, "Bins of mileage; 0 leaves Rust's records unbinned.", at_least(0))
    cost: str = setting("linear", "The cost of keeping: linear, quadratic, cubic, sqrt or hyperbolic.")
    fleet: FleetSettings = setting(FleetSettings(), "The fleet that is simulated without demos.path.")


@settings
class TableSettings:
    """A choice model whose states are columns of the table at demos.path."""

    kind: str = setting("panel", "Which front end reads these settings.")
    name: str = setting("panel", "Names the run folder.")
    states: list[str] = setting([], "The columns of demos.path that make up the state.")
    utility: dict[Any, str] = setting({}, "A formula for each action. One without has utility 0.")
    shared: dict[str, Any] = setting({}, "Parameters that actions share: for each, an expression by action.")
    available: dict[Any, str] = setting({}, "For an action that is not always open, when it is.")
    outcomes: dict[str, Any] = setting({}, "For a column such as log(wage), its formula after each action.")
    bins: dict[str, Any] = setting({}, "To cut a column into bins, their number or their edges.")
    levels: dict[str, Any] = setting({}, "For a column, all its values, where the data lack some.")
    transitions: dict[str, Any] = setting(
        {}, "For a column, a rule, a list of what it depends on, or a table's path. By default estimated."
    )
    ends: Any = setting(None, "When a choice is the last, or false for never.")
    count: str | None = setting(None, "The column that says how many units each stands for.")
    chosen: str | None = setting(None, "With a row for each alternative, the column that marks the choice.")


@settings
class EstimatorName:
    """A tabular estimator."""

    name: str = setting("nfxp", "The estimator. Its other settings are under estimation.")
