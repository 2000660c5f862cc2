"""Lives that are solved by periods, against the matrix estimator and a solver written here."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.career_models import Workers, career_with_wages, plain_career, read_careers
from benchmarks.panel_models import entry_and_exit, life_cycle
from mlirl import InputError
from mlirl.estimation import (
    counterfactual,
    elasticities,
    estimate,
    forecast,
    load_fit,
    model_from_data,
    scenario,
)
from tests.manual import ROOT, blocks

LIFE, WORKERS = life_cycle(6), Workers(years=8)
PEOPLE = WORKERS.simulate(600, 6, 0)


@pytest.fixture(scope="module")
def two_types():
    return estimate(WORKERS.model(PEOPLE), PEOPLE, types=2, common=WORKERS.common)


def information(log_likelihood, values, steps):
    """Minus the Hessian, by differences."""
    moves = np.diag(steps)
    bent = [
        [sum(a * b * log_likelihood(values + a * x + b * y) for a in (1, -1) for b in (1, -1)) for x in moves]
        for y in moves
    ]
    return -np.array(bent) / (4 * np.outer(steps, steps))


def test_the_career_model_has_the_reference_likelihood(shared_data):
    men = read_careers(shared_data / "people" / "kw_97_data.csv")
    fit = estimate(plain_career(men, 26), men)
    assert fit.details["states"] == 7006 and not fit.warnings
    assert fit.log_likelihood.total == pytest.approx(-13726.4539, abs=1e-4)


def test_the_guide_builds_the_model_that_the_benchmark_measures(shared_data, monkeypatch):
    monkeypatch.chdir(shared_data / "people")
    names = {}
    for block in list(blocks(ROOT / "docs" / "careers.md"))[:2]:
        exec(block.text, names)
    model, men = career_with_wages(read_careers("kw_97_data.csv"), 65)
    assert names["model"].names == model.names
    pd.testing.assert_frame_equal(names["model"].panel(names["men"]).values, model.panel(men).values)


def test_periods_and_the_matrix_agree_on_estimates_errors_and_scenarios():
    frame = LIFE.simulate(300, 5, 0)
    frame = frame[frame.period >= frame.unit % 3].assign(w=lambda rows: 1 + rows.period % 2)
    model = model_from_data(frame, states=LIFE.columns, gamma=0.95, weight="w", **LIFE.description)
    ours, matrix = estimate(model, frame), estimate(model, frame, method="ml_irl")
    assert ours.policy is None and matrix.policy is not None
    assert_allclose(ours.values, matrix.values, atol=1e-6)
    assert_allclose(ours.covariance, matrix.covariance, rtol=1e-4)
    change = {"payoff": {"work": "0.1 * wage"}, "transitions": {"wage": "max(next_wage - 1, 0)"}}
    change |= {"available": {"home": "age > 0"}, "parameters": {"gamma": 0.9}, "money": "work:wage"}
    expected = scenario(matrix, **change)
    for table in (scenario(ours, **change), forecast(matrix, **change).summary):
        assert_allclose(table.loc[expected.index, expected.columns], expected, rtol=2e-3, atol=1e-6)
    assert_allclose(elasticities(ours), elasticities(matrix), rtol=5e-3, atol=1e-5)
    curves = [counterfactual(fit, "work:wage", [0.1, 0.6]).to_frame() for fit in (ours, matrix)]
    pd.testing.assert_frame_equal(*curves, rtol=5e-3)


def test_periods_and_the_matrix_agree_on_how_much_guessed_moves_matter():
    frame = LIFE.simulate(25, 5, 0)
    thin = {"transitions": {"wage": ["age", "wage", "action"]}, "available": {}}
    model = model_from_data(frame, states=LIFE.columns, gamma=0.95, **LIFE.description | thin)
    ours, matrix = (estimate(model, frame, method=each).details["unseen"] for each in ("nfxp", "npl"))
    assert ours["guessed_count"] == matrix["guessed_count"] > 0
    assert ours["leaning"] == pytest.approx(matrix["leaning"], rel=1e-4)


def test_a_model_without_an_end_is_followed_for_some_periods():
    truth = entry_and_exit()
    firms = truth.simulate(200, 6, 0)
    fit = estimate(model_from_data(firms, states=truth.columns, gamma=0.95, **truth.description), firms)
    result, expected = (
        forecast(fit, payoff={"enter": "0.5"}, periods=40),
        scenario(fit, payoff={"enter": "0.5"}),
    )
    assert_allclose(result.summary.loc[expected.index, expected.columns], expected, rtol=2e-3)
    assert result.by_period.scenario["share:enter", 39] == pytest.approx(
        expected.scenario["share:enter"], 1e-4
    )
    assert list(fit.simulate(units=5)) == ["unit", "period", "action", "size", "incumbent"]


def test_wages_types_weights_and_the_discount_have_an_independent_likelihoods_maximum_and_curvature():
    frame = replace(WORKERS, gamma=0.85).simulate(1500, 8, 1).assign(w=lambda rows: 5 + rows.unit % 2 * 10)
    model, weights = WORKERS.model(frame, weight="w"), frame.w[:1500]
    options = {"types": 2, "common": WORKERS.common, "estimate_gamma": True, "standard_errors": "hessian"}
    fit = estimate(model, frame, fixed={"wage:experience": 0.1}, **options)
    free = [name for name in fit.parameters if name not in ("wage:experience", "share:type2")]

    def log_likelihood(values):
        given = {**fit.parameters, **dict(zip(free, values, strict=True))}
        return weights @ replace(WORKERS, gamma=given["gamma"]).log_likelihoods(frame, given)

    values, errors = fit.to_frame().loc[free, ["estimate", "standard_error"]].to_numpy().T
    assert fit.converged and fit.log_likelihood.total == pytest.approx(log_likelihood(values))
    slopes = [log_likelihood(values + x) - log_likelihood(values - x) for x in np.diag(1e-4 * errors)]
    assert np.abs(slopes).max() < 1e-7
    expected = np.linalg.inv(information(log_likelihood, values, 2e-3 * errors))
    assert_allclose(errors, np.sqrt(np.diag(expected)), rtol=5e-3)


def test_types_correct_the_selection_that_misleads_least_squares():
    frame = WORKERS.simulate(3000, 8, 1)
    table = estimate(WORKERS.model(frame), frame, types=2, common=WORKERS.common).to_frame()
    assert ((table.estimate - pd.Series(WORKERS.parameters)).abs() < 3 * table.standard_error).all(), table
    slope, error = WORKERS.least_squares(frame)
    assert slope - WORKERS.parameters["wage:experience"] > 5 * error


def test_outcomes_in_a_model_without_an_end_have_an_independent_likelihoods_maximum():
    truth, generator = entry_and_exit(), np.random.default_rng(0)
    firms = truth.simulate(200, 8, 0)
    entered = firms.action == "enter"
    firms["sales"] = (2 + 0.5 * firms["size"] + generator.normal(size=len(firms))).where(entered)
    firms["prize"] = (1.0 * (generator.logistic(size=len(firms)) < firms.incumbent)).where(entered)
    chances = truth.solved[0]
    model = model_from_data(
        firms,
        states=truth.columns,
        gamma=0.9,
        outcomes={"sales": {"enter": "1 + size"}, "logit(prize)": {"enter": "0 + incumbent"}},
        utility={"enter": "1 + sqrt(sales) + offset(3 * prize)"},
        transitions={"size": chances[::2, 0, ::2], "incumbent": "action == 'enter'"},
    )
    fit, (size, incumbent) = estimate(model, firms), np.transpose(truth.states)
    state, seen = 2 * (firms["size"] - 1) + firms.incumbent, firms[entered]

    def log_likelihood(theta):
        constant, taste, base, slope, sigma, luck = theta
        utility = constant + taste * np.sqrt(base + slope * size) + 3 / (1 + np.exp(-luck * incumbent))
        values = np.zeros(10)
        for _ in range(250):
            values = np.logaddexp.reduce(q := np.c_[0 * size, utility] + 0.9 * chances @ values, axis=1)
        sales = -0.5 * ((seen.sales - base - slope * seen["size"]) / sigma) ** 2 - np.log(
            sigma * 2.5066282746
        )
        prizes = seen.prize * luck * seen.incumbent - np.logaddexp(0, luck * seen.incumbent)
        return (q - values[:, None])[state, entered * 1].sum() + sales.sum() + prizes.sum()

    errors = np.sqrt(np.diag(fit.covariance))
    assert fit.log_likelihood.choices + fit.log_likelihood.outcomes == pytest.approx(
        log_likelihood(fit.values)
    )
    assert_allclose(
        np.linalg.inv(information(log_likelihood, fit.values, 2e-3 * errors)),
        fit.covariance,
        rtol=0.01,
        atol=1e-6,
    )


def test_a_forecast_is_the_mean_of_the_independent_simulator_and_of_its_own(two_types):
    change = {"transfer": {"work": "0.5"}, "money": "money"}
    result = forecast(two_types, measures={"veteran": "experience >= 5"}, **change)
    paid = {f"type{k}:work:Intercept": 0.5 * two_types.parameters["money"] for k in (1, 2)}
    truth = {name: value + paid.get(name, 0) for name, value in two_types.parameters.items()}
    theirs = WORKERS.simulate(30_000, 8, 1, truth)
    for frame in (theirs, two_types.simulate(units=30_000, seed=2, **change)):
        means = (
            frame.assign(works=frame.action == "work").groupby("age")[["works", "experience", "wage"]].mean()
        )
        expected = result.by_period.scenario.unstack(0)[["share:work", "mean:experience", "mean:wage"]]
        assert_allclose(means, expected, rtol=0.04)
        veterans = (frame.experience[frame.age == frame.age.max()] >= 5).mean()
        assert veterans == pytest.approx(result.summary.scenario["final:veteran"], abs=0.01)
    # To first order, a transfer is worth its discounted amount to those who would have got it anyway.
    small = forecast(two_types, transfer={"work": "0.001"}, money="money")
    worth = 0.001 * small.by_period.baseline["share:work"] @ 0.9 ** np.arange(8)
    assert small.summary.change["welfare"] == pytest.approx(worth, rel=1e-3)
    assert_allclose(result.by_period.observed["mean:wage"].dropna(), PEOPLE.groupby("age").wage.mean())
    assert (result.summary.lower["share:work"] > 0) and len(result.plot().axes) == 5


def test_a_saved_fit_gives_the_same_scenario_and_score(two_types, tmp_path):
    two_types.save(tmp_path)
    loaded, change = load_fit(tmp_path), {"transfer": {"work": "age < 22"}, "money": "money"}
    assert_allclose(scenario(loaded, **change), scenario(two_types, **change), atol=1e-10)
    assert loaded.score(PEOPLE) == pytest.approx(two_types.log_likelihood.total)


def test_a_term_that_moves_no_choice_is_not_identified_and_spoils_nothing():
    plain = estimate(WORKERS.model(PEOPLE), PEOPLE)
    fit = estimate(WORKERS.model(PEOPLE, shared={"money": {"work": "wage"}, "ageing": "age"}), PEOPLE)
    assert fit.unidentified == ("ageing",) and fit.converged
    assert_allclose(fit.to_frame().drop("ageing"), plain.to_frame(), atol=1e-5)


def test_a_life_past_the_limit_is_refused_early():
    stocks = {f"x{k}": f"x{k} + (action == {k})" for k in range(6)}
    frame = pd.DataFrame(
        {"unit": range(6), "period": 0, "age": 0, "action": range(6), **dict.fromkeys(stocks, 0)}
    )
    rules = stocks | {"age": "age + 1"}
    model = model_from_data(
        frame,
        states=list(rules),
        utility={1: "1"},
        transitions=rules,
        gamma=0.9,
        ends="age == 300",
        levels={"action": range(6)},
    )
    with pytest.raises(InputError, match="over 100,000,000 pairs"):
        estimate(model, frame)


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (PEOPLE.assign(wage=PEOPLE.wage - 2), {}, r"row \d+ .*needs it above 0"),
        (PEOPLE, {"ends": "age == 27.5"}, "is not reached"),
        (PEOPLE, {"outcomes": {"log(wage)": {"work": "1", "home": "1"}}}, "never seen after home"),
        (PEOPLE, {"outcomes": {"log(wage)": {"work": "1 + tenure"}}}, "outcomes uses tenure"),
    ],
)
def test_a_wrong_life_is_refused(frame, changes, message):
    with pytest.raises(InputError, match=message):
        estimate(WORKERS.model(frame, **changes), frame)
