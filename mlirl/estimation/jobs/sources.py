"""From the settings of an estimation job to its model and its data."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl.envs.zurcher import TYPICAL_INCREMENTS, TYPICAL_PARAMETERS
from mlirl.estimation.bus import BusModel
from mlirl.estimation.model import ChoiceModel
from mlirl.estimation.panel import Panel
from mlirl.estimation.panel_files import read_panel
from mlirl.estimation.rust_files import GRID_MILES, read_rust_buses
from mlirl.estimation.settings import (
    TABULAR_GAMMA,
    BusSettings,
    EstimationSettings,
    PanelColumns,
    TableSettings,
)
from mlirl.estimation.simulate import simulate_panel
from mlirl.settings.exact import NetworkSettings
from mlirl.tabular import MDP
from mlirl.tabular.gym_tables import GymTable
from mlirl.tabular.solving import find_solver
from mlirl.tabular.storage import ModelFile

log = logging.getLogger(__name__)

SIMULATED_UNITS, SIMULATED_PERIODS = 200, 50
MOST_FREE_REWARDS = 500


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a job asks for.

    Attributes:
        algo: the settings of `method`, where it has its own.
        data: the path of a table or of Rust's files, or a panel. Without it, one is simulated.
        units: use the first so many.
        moves: for offline_ml_irl, further (states, actions, next states).
        warnings: to join the fit's own.
        say: prints a line of the report.
    """

    env: BusSettings | TableSettings | ModelFile | NetworkSettings | GymTable
    method: str = "nfxp"
    algo: Any = None
    data: Any = None
    columns: PanelColumns = field(default_factory=PanelColumns)
    units: int | None = None
    moves: Any = None
    gamma: float | None = None
    seed: int = 0
    settings: EstimationSettings = field(default_factory=EstimationSettings)
    warnings: tuple[str, ...] = ()
    say: Callable[[str], object] = print

    @property
    def discount(self) -> float:
        default = BusModel.gamma if isinstance(self.env, BusSettings) else TABULAR_GAMMA
        return default if self.gamma is None else self.gamma

    @property
    def is_rust_data(self) -> bool:
        return isinstance(self.data, str) and (Path(self.data).is_dir() or self.data.lower().endswith(".asc"))


class Problem(NamedTuple):
    model: Any  # a BusModel, a ChoiceModel, or what model_from_data returns
    data: Any  # what `estimate` takes with it
    source: dict[str, Any]  # where the data came from, for result.json
    warnings: tuple[str, ...] = ()


def load_problem(request: Request) -> Problem:
    if request.settings.ends is not None and request.method != "offline_ml_irl":
        raise InputError("estimation.ends is for algo=offline_ml_irl. With env=panel, give env.ends.")
    if isinstance(request.env, BusSettings):
        return _bus_problem(request, request.env)
    if isinstance(request.env, TableSettings):
        return _table_problem(request, request.env)
    if not isinstance(request.env, ModelFile):
        raise InputError(f"algo={request.method} needs env=zurcher, env=panel or env=tabular env.path=FILE.")
    return _tabular_problem(request, request.env)


def unbinned(request: Request) -> Request:
    """Rust's records with env.states=0 as a table. Mileage is in his units of 5,000 miles."""
    env = request.env
    if not isinstance(env, BusSettings) or env.states:
        return request
    if not request.is_rust_data or env.cost != "linear":
        raise InputError(
            "env.states=0 takes Rust's files and a linear cost. For other tables, use env=panel."
        )
    buses = read_rust_buses(str(request.data), groups=env.groups, states=GRID_MILES)
    frame = pd.DataFrame({"unit": np.array(buses.labels)[buses.unit], "period": buses.period})
    frame = frame.assign(mileage=buses.state / 5000, action=np.array(["keep", "replace"])[buses.action])
    table = TableSettings(
        states=["mileage"], shared={"RC": {"replace": "-1"}, "cost": {"keep": "-0.001 * mileage"}}
    )
    settings = replace(request.settings, skip_first_period=request.settings.skip_first_period is not False)
    return replace(request, env=table, data=frame, gamma=request.discount, settings=settings)


def load_panel(request: Request) -> Panel:
    data, env = request.data, request.env
    if isinstance(env, BusSettings) and request.is_rust_data:
        data = read_rust_buses(str(data), groups=env.groups, states=env.states)
    panel = data if isinstance(data, Panel) else read_panel(data, **asdict(request.columns))
    return first_units(panel, request.units)


def _bus_problem(request: Request, env: BusSettings) -> Problem:
    if request.settings.horizon is not None:
        raise InputError("Buses have no last decision. Leave out estimation.horizon.")
    skip = request.settings.skip_first_period is not False
    model = BusModel(states=env.states, gamma=request.discount, cost=env.cost, skip_first_period=skip)
    if request.data is not None:
        return Problem(model, load_panel(request), {"simulated": False})
    truth = {**TYPICAL_PARAMETERS[env.cost], **env.fleet.parameters}
    panel = model.simulate(
        buses=request.units or env.fleet.buses,
        months=env.fleet.months,
        seed=request.seed,
        parameters=truth,
        increments=env.fleet.increments or TYPICAL_INCREMENTS,
    )
    return simulated_fleet(model, panel, env.fleet.months, truth)


def simulated_fleet(model: Any, panel: Panel, months: int, truth: dict[str, float]) -> Problem:
    values = ", ".join(f"{name}={value:g}" for name, value in truth.items() if "increment" not in name)
    log.info(
        f"No demos.path, so the data are simulated: {panel.units} buses for {months} months, with {values}."
    )
    return Problem(model, panel, {"simulated": True, "true_parameters": truth})


def buses_to_solve(env: BusSettings, solver: str, gamma: float | None) -> tuple[MDP, float | None]:
    """The buses with known parameters, and the discount, which for an infinite horizon defaults to Rust's."""
    criterion, _ = find_solver(solver)
    model = BusModel(states=env.states, cost=env.cost)
    known = model.with_increments(env.fleet.increments or TYPICAL_INCREMENTS)
    parameters = {**TYPICAL_PARAMETERS[env.cost], **env.fleet.parameters}
    values = ", ".join(f"{name}={value:g}" for name, value in parameters.items())
    log.info(f"Solving with {values} (+env.fleet.parameters.NAME=VALUE). Action 0 keeps, action 1 replaces.")
    if not solver.startswith("soft"):
        log.info("This leaves out Rust's random shocks; solver=soft_policy_iteration includes them.")
    discounted = gamma is None and criterion in ("discounted", "soft")
    return known.at(known.vector(parameters)), model.gamma if discounted else gamma


def table_arguments(request: Request, env: TableSettings) -> dict[str, Any]:
    """The keywords of `model_from_data`."""
    columns = {name: getattr(request.columns, name) for name in ("unit", "period", "action", "weight")}
    own = {name: value for name, value in asdict(env).items() if name not in ("kind", "name")}
    own["available"] = own["available"] or None
    return own | columns | {"gamma": request.discount, "horizon": request.settings.horizon}


def table_rows(request: Request, model: Any) -> Any:
    """The table at demos.path, or its first units."""
    if request.units is None:
        return request.data
    frame = model.reader.frame(request.data)
    labels = first_units(model.panel(request.data), request.units).labels
    return frame[frame[request.columns.unit].astype(str).isin(labels)]


def _table_problem(request: Request, env: TableSettings) -> Problem:
    from mlirl.estimation.from_data import model_from_data

    if request.data is None or not env.states:
        raise InputError(
            "env=panel needs a table, its state columns and a utility, as in demos.path=firms.csv "
            'env.states=[size] "+env.utility.enter=1 + size".'
        )
    model = model_from_data(request.data, **table_arguments(request, env))
    if request.settings.skip_first_period:
        model = replace(model, skip_first_period=True)
    return Problem(model, table_rows(request, model), {"simulated": False})


def _tabular_problem(request: Request, file: ModelFile) -> Problem:
    mdp, settings = file.mdp, request.settings
    features, names = _free_rewards(mdp) if file.features is None else (file.features, file.feature_names)
    model = ChoiceModel(
        mdp=mdp,
        features=features,
        names=names,
        gamma=request.discount,
        skip_first_period=bool(settings.skip_first_period),
        horizon=settings.horizon,
        terminal=None if settings.horizon is None else file.terminal,
    )
    without_reward = replace(model, mdp=mdp.with_rewards(np.zeros_like(mdp.rewards)))
    if request.data is None:
        units, periods = request.units or SIMULATED_UNITS, settings.horizon or SIMULATED_PERIODS
        log.info(
            f"No demos.path, so the data are simulated: {units} units choose by R for {periods} periods."
        )
        policy = model.solve(np.zeros(len(names))).policy
        panel = simulate_panel(mdp, policy, units=units, periods=periods, seed=request.seed)
        return Problem(model if settings.known_reward else without_reward, panel, {"simulated": True})

    panel, known, rewards = load_panel(request), settings.known_reward, mdp.rewards[mdp.allowed]
    if known is None and rewards.any():
        # An R that the features can express is the truth of a simulation, which an estimator must not see.
        terms = model.features[mdp.allowed]
        fitted = terms @ np.linalg.lstsq(terms, rewards, rcond=None)[0]
        if file.features is None or np.allclose(fitted, rewards, atol=1e-6 * np.abs(rewards).max()):
            note = (
                "R was read only for which actions are allowed, since the parameters can express it. They "
                "describe the whole reward. For what they add to R, set estimation.known_reward=true."
            )
            return Problem(without_reward, panel, {"simulated": False, "known_reward": False}, (note,))
        log.info(
            "R is a known payoff, to which the features add. estimation.known_reward=false leaves it out."
        )
    return Problem(
        without_reward if known is False else model,
        panel,
        {"simulated": False, "known_reward": known is not False},
    )


def _free_rewards(mdp: MDP) -> tuple[np.ndarray, tuple[str, ...]]:
    """One parameter for each allowed pair, bar each state's first action, whose reward is set to 0."""
    states, actions = np.nonzero(mdp.allowed & (mdp.allowed.cumsum(axis=1) > 1))
    if not 0 < len(states) <= MOST_FREE_REWARDS:
        raise InputError(
            f"The model has no features, and a free reward would have {len(states)} parameters (1 to "
            f"{MOST_FREE_REWARDS} are possible). Add features[s, a, k] and feature_names to the file."
        )
    log.info("The model has no features, so every reward is estimated, with each state's first action at 0.")
    features = np.zeros((*mdp.rewards.shape, len(states)))
    features[states, actions, np.arange(len(states))] = 1
    return features, tuple(f"r_{state}_{action}" for state, action in zip(states, actions, strict=True))


def first_units(data: Any, count: int | None) -> Any:
    """Of a panel, or of trips."""
    size, units = (data.units, "units") if isinstance(data, Panel) else (len(data), "trips")
    if count is not None and not 1 <= count <= size:
        raise InputError(f"The data have {size} {units}. Set demos.episodes between 1 and {size}.")
    return data if count is None else data.take(list(range(count)))
