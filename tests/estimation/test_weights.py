import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, ndtri, softmax

from mlirl import InputError, TrainingError
from mlirl.estimation import (
    BusModel,
    FitOptions,
    elasticities,
    estimate,
    forecast,
    load_fit,
    model_from_data,
    read_rust_buses,
    scenario,
)
from mlirl.estimation.weights import behaviour, estimator
from mlirl.estimation.weights.dynamics import Transitions
from mlirl.estimation.weights.regression import DRAWS, Regressors
from mlirl.estimation.weights.task import Choices, Task
from mlirl.estimation.weights.values import Resolution
from tests.estimation import regulator
from tests.runs.commands import mlirl


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    """These tasks have one state, which few functions cover."""
    for module in (estimator, behaviour):
        monkeypatch.setattr(module, "RESOLUTIONS", tuple(Resolution(30 * n, n, 24, 8) for n in (10, 16, 24)))


@dataclass
class Linear:
    features: object
    is_linear = True

    def __call__(self, states, actions, theta):
        return np.transpose([*self.features(states, actions).values()]), np.zeros(len(states))


def fitted(states, actions, features=regulator.features, simulated=None, **options):
    episodes, steps = actions.shape[:2]
    flat = (part.reshape(-1, 1) for part in (states[:, :-1], actions, states[:, 1:]))
    moves = Transitions(*flat, np.zeros(episodes * steps, bool))
    choices = Choices(moves, np.arange(episodes).repeat(steps), tuple(map(str, range(episodes))))
    names = tuple(features(moves.states, moves.actions))
    task = Task(
        Linear(features), names, np.zeros(len(names)), (np.array([-8.0]), np.array([8.0])), regulator.GAMMA
    )
    return estimator.fit_weights(task, choices, FitOptions(**options), simulated)


def assert_near(fit, truth, precision=0.25):
    for name, value in truth.items():
        assert (
            abs(fit.parameters[name] - value) < 3.5 * fit.standard_errors[name] < 3.5 * precision * abs(value)
        )


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(0.5, 3), st.integers(1, 5), st.integers(0, 99))
def test_a_regression_finds_a_product_and_no_input_that_is_only_noise(size, other, seed):
    inputs = np.random.default_rng(seed).normal(size=(1500, 7))
    truth = inputs[:, 0] * (1 + size * inputs[:, other])
    found = Regressors(inputs[:, :6]).least_squares(truth + 0.3 * inputs[:, 6])
    assert {factor.column for term in found.terms for factor in term} == {0, other}
    assert np.std(found(inputs) - truth) < 0.05


def test_a_regulator_s_weights_are_found_and_known_dynamics_narrow_their_errors():
    shown, rng = regulator.paths(3, 1, 60, seed=1, noise=0.6), np.random.default_rng(0)
    states, actions = 3 * rng.normal(size=(2, 5000, 1))
    following = regulator.DECAY * states + regulator.PUSH * actions + 0.6 * rng.normal(size=(5000, 1))
    alone, helped = (
        fitted(*shown),
        fitted(*shown, simulated=Transitions(states, actions, following, np.zeros(5000, bool))),
    )
    for fit in (alone, helped):
        assert_near(fit, {"place": 3, "effort": 1})
        assert not fit.warnings
    assert alone.standard_errors["place"] > 1.2 * helped.standard_errors["place"]


def test_an_action_s_effect_that_is_too_weak_to_keep_is_in_the_bootstrap():
    rng = np.random.default_rng(0)
    state, action, shock = rng.normal(size=(3, 2500))
    regressors, target = Regressors(np.c_[state, action], always=(1,)), state + 0.04 * action + shock
    found, mirrored = (regressors.least_squares(sign * target, own=0) for sign in (1, -1))
    pair = np.array([[0.0, 0.0], [0.0, 1.0]])

    def effects(regression, doubts):
        return np.array([np.diff(regression.redrawn(each, doubts)(pair))[0] for each in range(DRAWS)])

    assert not effects(found, False).any()
    ordinary = np.linalg.lstsq(np.c_[state, action, np.ones(2500)], target)[0][1]
    assert np.mean(effects(found, True) ** 2) ** 0.5 == pytest.approx(ordinary, rel=0.05)
    # Columns whose shocks are opposite have opposite errors.
    assert effects(mirrored, True) == pytest.approx(-effects(found, True))


def test_a_weight_that_only_shapes_is_named_and_the_others_stand():
    def features(states, actions):
        after = regulator.DECAY * states + regulator.PUSH * actions
        return regulator.features(states, actions) | {"shaping": (regulator.GAMMA * after - states)[:, 0]}

    fit = fitted(*regulator.paths(3, 1, 40, seed=2), features, fixed={"effort": 1.0})
    assert fit.unidentified == ("shaping",) and "cannot identify shaping" in fit.warnings[0]
    assert fit.standard_errors["effort"] == 0
    assert_near(fit, {"place": 3})


def test_a_clone_shows_up_features_that_miss_something():
    fit = fitted(*regulator.paths(3, 1, 40, seed=3), lambda _, actions: {"effort": -(actions[:, 0] ** 2)})
    assert any("flexible clone predicts" in warning for warning in fit.warnings)


def test_two_types_are_suspected_and_then_found():
    mixed = [
        *map(np.concatenate, zip(regulator.paths(8, 1, 30, 4), regulator.paths(0.5, 1, 20, 5), strict=True))
    ]
    assert any("types=2" in warning for warning in fitted(*mixed).warnings)
    fit = fitted(*mixed, types=2)
    assert fit.shares == pytest.approx([0.6, 0.4], abs=0.1)
    assert np.mean(fit.posterior().type1.round() == (np.arange(50) < 30)) > 0.9
    for own, place in zip(fit.types, (8, 0.5), strict=True):
        assert_near(own, {"place": place, "effort": 1}, precision=0.4)


def test_moves_that_the_model_gets_wrong_are_refused():
    states, actions = 3 * np.random.default_rng(0).normal(size=(2, 3000, 1))
    other = Transitions(states, actions, regulator.DECAY * states + 0.1 * actions, np.zeros(3000, bool))
    with pytest.raises(TrainingError, match="cannot be trusted: the model of the moves"):
        fitted(*regulator.paths(3, 1, 40, seed=6), simulated=other)


def test_too_few_choices_and_an_action_that_never_varies_are_refused():
    states, actions = regulator.paths(3, 1, 2, seed=0)
    with pytest.raises(InputError, match="10 choices"):
        fitted(states[:, :6], actions[:, :5])
    with pytest.raises(InputError, match="never varies"):
        fitted(states, 0 * actions)


WEAR, SHOCKS = np.linspace(0, 12, 241), 0.3 * ndtri((np.arange(40) + 0.5) / 40)
MACHINE = {"run:Intercept": 1.0, "run:wear": -0.6, "mend:Intercept": -1.5}


def worn(wear, action, shock):
    return np.where(action == 0, wear, 0.3 * wear) + 0.5 * np.exp(shock)


def machine(run, per_wear, mend):
    """A machine is run, mended, or sold for good. Returns the values of these, and of a life's periods."""

    def ahead(values, wear, action):
        return np.interp(worn(wear[:, None], action, SHOCKS), WEAR, values).mean(axis=1)

    def worth(wear):
        return np.c_[
            run + per_wear * wear + 0.9 * ahead(value, wear, 0), mend + 0.9 * ahead(value, wear, 1), 0 * wear
        ]

    value = periods = 0 * WEAR
    for _ in range(100):
        value = logsumexp(worth(WEAR), axis=1)
    for chances in [softmax(worth(WEAR), axis=1).T] * 200:
        periods = 1 + chances[0] * ahead(periods, WEAR, 0) + chances[1] * ahead(periods, WEAR, 1)
    return worth, periods


@pytest.fixture(scope="module")
def machines():
    rng, worth, rows = np.random.default_rng(0), machine(*MACHINE.values())[0], []
    units, wear = np.arange(500), rng.uniform(0, 2, 500)
    for period in range(12):
        action = (worth(wear) + rng.gumbel(size=(len(wear), 3))).argmax(axis=1)
        names = np.array(["run", "mend", "sell"])[action]
        rows.append(pd.DataFrame({"unit": units, "period": period, "wear": wear, "action": names}))
        units, wear = units[action < 2], worn(wear, action, 0.3 * rng.normal(size=len(wear)))[action < 2]
    frame, utility = pd.concat(rows), {"run": "1 + wear", "mend": "1"}
    model = model_from_data(frame, states=["wear"], utility=utility, ends="action == 'sell'", gamma=0.9)
    return frame, model, estimate(model, frame)


def test_a_panel_with_a_continuous_state_and_an_end_is_not_binned(machines, tmp_path):
    frame, _, fit = machines
    assert_near(fit, MACHINE)
    exact = softmax(machine(*fit.parameters.values())[0](frame.wear.to_numpy()), axis=1)
    chosen = exact[np.arange(len(frame)), frame.action.map({"run": 0, "mend": 1, "sell": 2})]
    fit.save(tmp_path)
    for file in (tmp_path, Path(__file__).parents[1] / "samples" / "fits-v1" / "machines.npz"):
        assert load_fit(file).score(frame) == pytest.approx(np.log(chosen).sum(), abs=2)
    drawn = fit.simulate(periods=12)
    assert (drawn.action == "mend").mean() == pytest.approx((frame.action == "mend").mean(), abs=0.03)


def test_a_scenario_and_elasticities_are_those_of_the_exact_solution(machines):
    frame, _, fit = machines
    start, (run, per_wear, mend) = frame.wear[frame.period == 0].to_numpy(), fit.parameters.values()
    table = scenario(fit, payoff={"mend": "0.5"})
    for column, cost in (("baseline", mend), ("scenario", mend + 0.5)):
        worth, periods = machine(run, per_wear, cost)
        assert table[column].welfare == pytest.approx(logsumexp(worth(start), axis=1).mean(), abs=0.03)
        assert table[column].periods == pytest.approx(np.interp(start, WEAR, periods).mean(), rel=0.03)
    before, after = (
        softmax(machine(run, per_wear, mend * factor)[0](frame.wear.to_numpy()), axis=1)[:, 1].mean()
        for factor in (1, 1.001)
    )
    found = elasticities(fit).short_run["mend:Intercept", "mend"]
    assert found == pytest.approx((after / before - 1) / 0.001, rel=0.03)
    with pytest.raises(InputError, match="Give bins for continuous"):
        forecast(fit)


@pytest.mark.parametrize("options", [{"estimate_gamma": True}, {"standard_errors": "bootstrap"}])
def test_an_option_that_would_be_ignored_is_refused(machines, options):
    with pytest.raises(InputError, match="continuous or many states"):
        estimate(machines[1], machines[0], **options)


def test_rust_s_buses_unbinned_agree_with_175_bins(shared_data, tmp_path):
    folder = shared_data / "rust_bus"
    command = f"train env=zurcher algo=ml_irl env.states=0 gamma=0.95 demos.path={folder} hydra.run.dir=buses"
    ending = mlirl(tmp_path, command)
    assert ending.status == 0, ending.err
    found = json.loads((tmp_path / "buses" / "result.json").read_text())["parameters"]
    binned = estimate(
        BusModel(states=175, gamma=0.95, skip_first_period=True), read_rust_buses(folder, states=175)
    )
    for name, unit in (("RC", 1), ("cost", 90 / 175)):
        assert abs(found[name] * unit - binned.parameters[name]) < 0.5 * binned.standard_errors[name]
