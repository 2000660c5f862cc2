"""The job `algo=hidden_state`: estimation when the agent acts on a belief."""

import logging
import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mlirl._core.declaring import check_settings
from mlirl._core.errors import InputError
from mlirl._io.files import save_figure
from mlirl.estimation import hidden
from mlirl.estimation.hidden.buses import PAPER_CONDITIONS, PAPER_COSTS, PAPER_INCREMENTS, PAPER_RC
from mlirl.estimation.hidden.specification import behind_observations
from mlirl.estimation.jobs.sources import (
    Problem,
    Request,
    load_panel,
    load_problem,
    simulated_fleet,
    table_arguments,
    table_rows,
)
from mlirl.estimation.jobs.steps import (
    Questions,
    fit_options,
    refuse_others,
    report,
    respelled,
    write_hazards,
)
from mlirl.estimation.model import ChoiceModel
from mlirl.estimation.settings import BusSettings, TableSettings
from mlirl.estimation.summary import write_frame, write_summaries
from mlirl.settings.exact import HiddenSearch
from mlirl.tabular import MDP

log = logging.getLogger(__name__)

FAMILIES = {"sensor": hidden.SensorDynamics, "free": hidden.FreeDynamics}
MOST_WORKERS, MOST_TABULAR_STATES, MOST_OBSERVATIONS = 8, 8, 500
HONOURED = "skip_first_period known_reward counterfactual counterfactual_values scenario elasticities"


def run_hidden_state(request: Request, folder: Path) -> dict[str, Any]:
    """Fit, write tables and plots into `folder`, print a summary, and return the content of result.json."""
    algo, env, say = request.algo, request.env, request.say
    check_settings(algo, "algo.")
    refuse_others(request, HONOURED + " horizon" * isinstance(env, TableSettings))
    if request.settings.scenario.transitions and not isinstance(env, TableSettings):
        raise InputError("With a hidden state, give a scenario new transitions from Python.")
    if isinstance(env, TableSettings):
        problem, candidates = _table(request, env)
    elif algo.signals or algo.hidden:
        raise InputError("algo.signals and algo.hidden are for env=panel. Leave them out.")
    else:
        problem, candidates = _buses(request, env) if isinstance(env, BusSettings) else _tabular(request)
    if (skip := request.settings.skip_first_period) is not None:
        candidates = [replace(candidate, skip_first_period=skip) for candidate in candidates]
    request = respelled(request, candidates[-1].names)
    questions, *_ = (Questions(request, candidate.names) for candidate in candidates)
    search = {each.name: getattr(algo, each.name) for each in fields(HiddenSearch)}
    workers = algo.workers or min(os.cpu_count() or 1, MOST_WORKERS)
    options = fit_options(request, hidden.HiddenOptions, workers=workers, **search)
    specification, result = candidates[0], dict[str, Any]()
    if algo.candidates:
        selection = hidden.choose_hidden_states(candidates, problem.data, options)
        specification, result["selection"] = selection.best.specification, selection.table()
        write_frame(table := pd.DataFrame(selection.table()), folder / "selection.csv")
        say(f"{table.to_string(index=False, float_format='{:.2f}'.format)}\nThe lowest BIC is chosen.\n")

    fit = hidden.fit_hidden_state(specification, problem.data, options).checked()
    result |= report(fit, request, problem, folder)
    write_frame(fit.posterior().round(6), folder / "beliefs.csv")
    write_hazards(fit, request, folder)
    if fit.model.hidden_states > 1:
        diagnosis = hidden.diagnose(fit)
        say(f"\nIdentification:\n{diagnosis}")
        result |= {"identification": diagnosis.to_dict(), "comparison": _compare(fit, request, folder)}
        if request.settings.plots:
            action = min(1, fit.model.actions - 1)
            save_figure(hidden.plot_beliefs(fit, action=action), folder / "beliefs.png")
            save_figure(hidden.plot_choice_probability(fit, action=action), folder / "policy.png")
    result |= questions.answer(fit, folder)
    if algo.noise:
        _write_noise_study(request, problem.model, fit, folder)
    return result


def _buses(request: Request, env: BusSettings) -> tuple[Problem, list[hidden.Specification]]:
    algo = request.algo
    if algo.noise or algo.dynamics != "sensor":
        raise InputError("algo.noise and algo.dynamics are for env=tabular. Leave them out for buses.")
    if algo.candidates and algo.hidden_states is not None:
        raise InputError("Give algo.hidden_states or algo.candidates, not both.")
    shared: dict[str, Any] = {"states": env.states, "discount": request.discount}
    shared |= {"temperature": algo.temperature, "horizon": algo.horizon}
    candidates = [
        hidden.bus_specification(
            hidden_states=size, max_increment=algo.max_increment, cost=env.cost, **shared
        )
        for size in sorted(set(algo.candidates)) or [algo.hidden_states or 2]
    ]
    if request.data is not None:
        return Problem(None, load_panel(request), {"simulated": False}), candidates
    truth = _true_values(env)
    stay = truth["stay_good"], truth["stay_bad"]
    model = hidden.bus_model(
        increments=[[truth[f"increment_{state}_{d}"] for d in range(4)] for state in ("good", "bad")],
        conditions=[[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]],
        costs=[truth["cost_good"], truth["cost_bad"]],
        replacement_cost=truth["RC"],
        **shared,
    )
    buses, months = env.fleet.buses if request.units is None else request.units, env.fleet.months
    fleet = hidden.simulate(
        hidden.solve(model), units=buses, periods=months, first_belief=[1, 0], seed=request.seed
    )
    return simulated_fleet(None, fleet.panel, months, truth), candidates


def _true_values(env: BusSettings) -> dict[str, float]:
    truth = {"RC": PAPER_RC}
    for index, state in enumerate(("good", "bad")):
        truth |= {f"cost_{state}": PAPER_COSTS[index], f"stay_{state}": PAPER_CONDITIONS[index][index]}
        truth |= {f"increment_{state}_{d}": chance for d, chance in enumerate(PAPER_INCREMENTS[index])}
    unknown = [name for name in env.fleet.parameters if name not in truth]
    if unknown or env.fleet.increments:
        raise InputError(
            f"A fleet with a hidden state has no {(unknown or ['env.fleet.increments'])[0]}. "
            f"Set env.fleet.parameters among {', '.join(truth)}."
        )
    return {**truth, **env.fleet.parameters}


def _table(request: Request, env: TableSettings) -> tuple[Problem, list[hidden.Specification]]:
    from mlirl.estimation.hidden.tables import hidden_state_model

    algo = request.algo
    if request.data is None or not algo.signals or len(algo.hidden) != 1:
        raise InputError(
            "With env=panel, name a table, its signals and one hidden state, as in demos.path=patients.csv "
            "algo.signals=[test] +algo.hidden.sick=2."
        )
    if algo.noise or algo.dynamics != "sensor" or algo.hidden_states or algo.max_increment or algo.horizon:
        raise InputError(
            "env=panel takes none of algo.noise, dynamics, hidden_states, max_increment and horizon. Use "
            "algo.hidden and estimation.horizon."
        )
    levels = [dict.fromkeys(algo.hidden, size) for size in sorted(set(algo.candidates))] or [algo.hidden]
    arguments = table_arguments(request, env) | {"signals": algo.signals}
    models = [hidden_state_model(request.data, hidden=each, **arguments) for each in levels]
    problem = Problem(None, table_rows(request, models[0].source), {"simulated": False})
    return problem, [replace(model, temperature=algo.temperature) for model in models]


def _tabular(request: Request) -> tuple[Problem, list[hidden.Specification]]:
    """The file's states are the hidden ones, and the panel's states are what is observed of them."""
    problem, algo = load_problem(request), request.algo
    model, panel = problem.model, problem.data
    states, actions = model.mdp.rewards.shape
    if algo.candidates or algo.hidden_states not in (None, states):
        raise InputError(
            f"The hidden states are the file's {states} states. Write a file for each other number."
        )
    if states > MOST_TABULAR_STATES:
        raise InputError(
            f"The model has {states} states, and at most {MOST_TABULAR_STATES} can be hidden. "
            "If the state is observed, use algo=nfxp."
        )
    if (observations := max(states, int(panel.state.max()) + 1)) > MOST_OBSERVATIONS:
        raise InputError(
            f"At {panel.place(int(panel.state.argmax()))} the observation is {observations - 1}. "
            f"Number observations from 0 to {MOST_OBSERVATIONS - 1}."
        )
    dynamics = FAMILIES[algo.dynamics](observations, states, actions)
    preferences = {"temperature": algo.temperature, "horizon": algo.horizon}
    first = "observation" if problem.source["simulated"] else "shared"
    return problem, [behind_observations(model, dynamics, first_belief=first, **preferences)]


def _compare(fit: hidden.HiddenFit, request: Request, folder: Path) -> dict[str, Any]:
    comparison = hidden.compare_with_observed(fit, draws=request.algo.null_draws)
    write_summaries({"hidden_state": fit, "fully_observed": comparison.observed}, folder, "comparison")
    verdict = "Set algo.null_draws=99 for its p-value."
    if comparison.p_value is not None:
        verdict = f"p = {comparison.p_value:.3g}, from {len(comparison.null_statistics)} simulated panels."
    request.say(
        f"\nOn the same observations the fully observed model scores "
        f"{comparison.observed.log_likelihood.total:.3f} (comparison.txt).\n"
        f"Likelihood ratio: {comparison.statistic:.1f}. {verdict}"
    )
    return comparison.to_dict()


def _write_noise_study(request: Request, model: ChoiceModel, fit: hidden.HiddenFit, folder: Path) -> None:
    """Take the fitted moves and rewards for the truth, and watch them through worse and worse sensors."""
    fitted = replace(model, mdp=MDP(fit.model.transitions[0].sum(axis=2), model.mdp.rewards))
    fitted = fitted.fixing(fit.options.fixed)
    truth = {name: fit.parameters[name] for name in fitted.names}
    study = hidden.noise_study(fitted, truth, noise=request.algo.noise, seed=request.seed)
    rows = [
        (level, name, errors[at], study.transition_errors[name][at])
        for name, errors in study.reward_errors.items()
        for at, level in enumerate(study.noise)
    ]
    table = pd.DataFrame(rows, columns=["noise", "model", "reward_error", "transition_error"])
    write_frame(table, folder / "noise.csv")
    if request.settings.plots:
        save_figure(hidden.plot_noise_study(study), folder / "noise.png")
