import json
from dataclasses import replace

import hydra
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.career_models import Workers
from benchmarks.panel_models import two_types
from mlirl._core.errors import InputError
from mlirl.cli import estimate as job
from mlirl.cli import launch
from mlirl.demos import Demonstrations, Episode
from mlirl.estimation import (
    FitOptions,
    OfflineModel,
    estimate,
    forecast,
    model_from_data,
    read_rust_buses,
    scenario,
    write_panel,
)
from mlirl.estimation.jobs.sources import Request
from mlirl.estimation.settings import BusSettings
from mlirl.tabular import save_mdp
from tests.estimation.models import TRUTH, choices, random_model
from tests.runs.commands import mlirl


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(*overrides):
        launch.register()
        with hydra.initialize_config_module("mlirl.configs", version_base="1.3"):
            config = hydra.compose("train", ["estimation.plots=false", *overrides])
        return job.run(config, tmp_path)

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture
def tabular(tmp_path):
    model = random_model()
    save_mdp(tmp_path / "m.npz", model.at(TRUTH), features=model.features, feature_names=model.names)
    write_panel(choices(model), tmp_path / "panel.csv")
    return "env=tabular", "env.path=m.npz", "gamma=0.8"


def values(result):
    return list(result["parameters"].values())


def test_the_command_simulates_a_fleet_says_so_and_writes_its_files(tmp_path, run):
    status, out, err = mlirl(tmp_path, "train env=zurcher hydra.run.dir=out")
    assert status == 0, err
    assert "simulated" in out
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert (result["method"], result["converged"], result["simulated"]) == ("ml_irl", True, True)
    assert abs(result["parameters"]["RC"] - 10) < 3 * result["standard_errors"]["RC"] < 3
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert {
        "summary.tex",
        "summary.csv",
        "hazards.png",
        "counterfactual.png",
        "counterfactual.csv",
    } <= written
    again = run("env=zurcher", "algo=nfxp", "demos.path=out/simulated_panel.csv")
    assert_allclose(values(again), values(result), rtol=1e-5)


def test_rusts_folder_and_its_csv_give_his_figures(run, shared_data, tmp_path):
    write_panel(read_rust_buses(shared_data / "rust_bus"), tmp_path / "group4.csv")
    for path in (shared_data / "rust_bus", "group4.csv"):
        result = run("env=zurcher", "algo=npl", f"demos.path='{path}'", "estimation.tests=[myopia]")
        assert_allclose(values(result), [10.0749, 2.2931], rtol=1e-4)
        assert result["log_likelihood"]["total"] == pytest.approx(-3304.155, abs=1e-3)
        assert result["likelihood_ratio_tests"]["myopia"]["statistic"] == pytest.approx(3.75, abs=0.005)


def test_pooling_and_linearity_are_tested(run, shared_data):
    buses = "env=zurcher", "algo=nfxp", f"demos.path='{shared_data / 'rust_bus'}'", "env.cost=quadratic"
    tests = run(*buses, "env.groups=[1,2,3,4]", "estimation.tests=[linear,pooling]")["likelihood_ratio_tests"]
    assert tests["linear"]["statistic"] == pytest.approx(2 * (300.250 - 297.939), abs=0.005)
    assert tests["pooling"]["degrees_of_freedom"] == 3 * (3 + 2)
    assert tests["pooling"]["p_value"] < 1e-6


def test_a_fleet_with_no_replacement_is_reported_as_not_converged(run, capsys, tmp_path):
    result = run("env=zurcher", "algo=nfxp", "env.fleet.months=3", "env.fleet.buses=10")
    assert (result["converged"], result["unidentified"]) == (False, ["RC", "cost"])
    assert "cannot identify RC, cost" in capsys.readouterr().out
    assert not (tmp_path / "counterfactual.csv").exists()


def test_any_tabular_model_is_estimated_without_its_true_reward(run, tabular, tmp_path):
    model = random_model()
    result = run(*tabular, "algo=mpec", "demos.path=panel.csv", "estimation.counterfactual=a")
    assert_allclose(values(result), estimate(model, choices(model)).values, atol=1e-5)
    assert (tmp_path / "counterfactual.csv").read_text().startswith("a,action,long_run_share")


def test_a_fixed_parameter_is_held_and_tested(run, tabular):
    result = run(*tabular, "algo=nfxp", "+estimation.fixed.b=0", "estimation.tests=[fixed]")
    assert result["parameters"]["b"] == 0
    assert result["likelihood_ratio_tests"]["fixed"]["p_value"] < 1e-6


def test_without_features_a_free_reward_reproduces_the_observed_shares(run, tabular, tmp_path):
    save_mdp(tmp_path / "m.npz", random_model().at(TRUTH))
    assert len(run(*tabular, "algo=nfxp", "demos.episodes=1000")["parameters"]) == 11
    hazards = np.genfromtxt(tmp_path / "hazards.csv", delimiter=",", names=True)
    assert_allclose(hazards["fitted"], hazards["observed"], atol=1e-6)


@pytest.mark.parametrize("name", ["moves.csv", "other_panel.csv", "episodes.npz"])
def test_offline_transitions_come_in_several_layouts(run, tabular, tmp_path, name):
    model = random_model()
    other = choices(model, seed=9)
    write_panel(other, tmp_path / "other_panel.csv")
    table, header = np.transpose(other.moves()), "state,action,next_state"
    np.savetxt(tmp_path / "moves.csv", table, fmt="%d", delimiter=",", header=header, comments="")
    histories = zip(other.state.reshape(40, -1), other.action.reshape(40, -1), strict=True)
    Demonstrations([Episode(states, actions[:-1]) for states, actions in histories]).save(
        tmp_path / "episodes.npz"
    )
    result = run(*tabular, "algo=offline_ml_irl", "demos.path=panel.csv", f"transitions.path={name}")
    expected = estimate(OfflineModel(model, moves=other.moves()), choices(model))
    assert_allclose(values(result), expected.values, atol=1e-5)


def test_unknown_transitions_cost_nothing_unless_a_penalty_is_given(run, tabular):
    offline = *tabular, "algo=offline_ml_irl", "demos.path=panel.csv", "estimation.known_reward=false"
    plain, free, charged = (
        values(run(*offline, *more)) for more in ([], ["estimation.penalty=0"], ["estimation.penalty=10"])
    )
    assert_allclose(plain, free)
    assert np.abs(np.subtract(charged, free)).max() > 0.1


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("gamma=1", "out of range"),
        ("env.cost=log", "linear, quadratic"),
        ("demos.path=absent.csv", "absent.csv"),
        ("estimation.tests=[pooling]", "two or more whole env.groups"),
        ("estimation.counterfactual=price", "no parameter price"),
        ("transitions.path=moves.csv", "is for algo=offline_ml_irl"),
    ],
)
def test_bad_settings_are_refused(run, override, message):
    with pytest.raises(InputError, match=message):
        run("env=zurcher", "algo=nfxp", override)


def test_a_known_payoff_is_kept_unless_the_features_can_express_it(run, tabular, tmp_path):
    assert "R was read only" in run(*tabular, "algo=nfxp", "demos.path=panel.csv")["warnings"][0]
    model = random_model()
    model = replace(model, mdp=model.mdp.with_rewards(np.eye(6, 3)))
    save_mdp(tmp_path / "m.npz", model.mdp, features=model.features, feature_names=model.names)
    result = run(*tabular, "algo=nfxp", "demos.path=panel.csv")
    assert_allclose(values(result), estimate(model, choices(random_model())).values)


def test_a_horizon_gives_shares_over_a_life(run, tabular, tmp_path):
    result = run(
        *tabular,
        "algo=nfxp",
        "gamma=1",
        "estimation.horizon=4",
        "estimation.counterfactual=a",
        "demos.episodes=2000",
    )
    assert_allclose(values(result), TRUTH, atol=0.1)
    assert (tmp_path / "counterfactual.csv").read_text().startswith("a,action,lifetime_share")


def test_a_table_and_formulas_give_what_python_gives(run, tmp_path):
    frame, _ = two_types(150, 10, 0)
    frame.rename(columns={"unit": "firm"}).to_csv(tmp_path / "firms.csv.gz", index=False)
    result = run(
        *("env=panel", "demos.path=firms.csv.gz", "demos.columns.unit=firm", "env.states=[size,incumbent]"),
        *("+env.utility.enter=1 + size + incumbent", "estimation.types=2", "estimation.common=[enter_size]"),
        *("+estimation.scenario.parameters.enter_incumbent=0", "estimation.elasticities=true"),
    )
    model = model_from_data(
        frame, states=["size", "incumbent"], utility={"enter": "1 + size + incumbent"}, gamma=0.95
    )
    fit = estimate(model, frame, types=2, options=FitOptions(common=["enter:size"]))
    assert result["parameters"] == pytest.approx(fit.parameters)
    expected = scenario(fit, parameters={"enter:incumbent": 0}).change
    assert_allclose(
        pd.read_csv(tmp_path / "scenario.csv", index_col=0).change[expected.index], expected, 1e-5
    )
    assert (tmp_path / "types.csv").exists() and (tmp_path / "elasticities.csv").exists()


def test_a_life_with_wages_gives_what_python_gives(run, tmp_path):
    people = Workers(years=6).simulate(300, 4, 0)
    people.to_csv(tmp_path / "people.csv", index=False)
    result = run(
        *("env=panel", "demos.path=people.csv", "env.states=[age,experience]", "env.ends='age == 25'"),
        *("+env.utility.work='1'", "+env.shared.money.work=wage", "gamma=0.9"),
        r"+env.outcomes={log\(wage\): 1 + experience}",
        *("+estimation.scenario.transfer.work='0.5'", "estimation.scenario.money=money"),
    )
    fit = estimate(Workers(years=6).model(people), people)
    assert result["parameters"] == pytest.approx(fit.parameters)
    expected = forecast(fit, transfer={"work": "0.5"}, money="money").by_period
    assert_allclose(pd.read_csv(tmp_path / "forecast.csv", index_col=[0, 1]), expected, atol=1e-9)


def test_overrides_without_effect_are_listed():
    idle = [
        "reward=state_only",
        "steps=5",
        "algo.select_reward=true",
        "env.groups=[1]",
        "estimation.penalty=1",
    ]
    given = ["env=zurcher", "algo=nfxp", "env.fleet.buses=3", "+estimation.fixed.RC=1", *idle]
    assert job.unused(given, Request(env=BusSettings())) == idle


def test_an_override_that_asks_for_another_model_is_refused(run, monkeypatch):
    monkeypatch.setattr(job, "job_overrides", lambda: ["env=zurcher", "reward=state_only"])
    with pytest.raises(InputError, match="does not use reward=state_only"):
        run("env=zurcher", "reward=state_only")
