from dataclasses import replace

import numpy as np
import pytest

from benchmarks import hidden_state_models as models
from mlirl.estimation import counterfactual, hidden
from mlirl.estimation.hidden import HiddenOptions, fit_hidden_state
from tests.estimation.hidden.small_models import SMALL_FLEET, random_model, small_fleet, small_specification

QUICK = HiddenOptions(starts=1, resolution=10)
NO_HIDDEN_STATE = {
    "increments": [(0.2, 0.5, 0.3)],
    "conditions": [(1,)],
    "costs": [60.0],
    "first_belief": [1],
}


@pytest.fixture(scope="module")
def fit():
    return fit_hidden_state(small_specification(), small_fleet(), QUICK)


def refit(fit, **changes):
    return fit_hidden_state(fit.specification, fit.panel, replace(fit.options, **changes))


def test_the_three_kinds_of_standard_error_agree(fit):
    expected = np.sqrt(np.diag(fit.covariance))
    for kind, tolerance in (("sandwich", 0.25), ("bootstrap", 0.4)):
        other = refit(fit, standard_errors=kind, bootstrap_draws=30, tolerance=1e-2)
        np.testing.assert_allclose(np.sqrt(np.diag(other.covariance)), expected, rtol=tolerance)
    names = list(fit.parameters)
    assert (
        other.draws[:, names.index("increment_good_2")] > other.draws[:, names.index("increment_bad_2")]
    ).all()


def test_bootstrap_draws_do_not_depend_on_the_number_of_workers(fit):
    one, two = (refit(fit, standard_errors="bootstrap", bootstrap_draws=2, workers=n).draws for n in (1, 2))
    assert one.shape == (2, 11)
    np.testing.assert_allclose(one, two, rtol=1e-6)


def test_reward_errors_include_the_error_of_the_dynamics():
    panel, first = models.table_5_panel(units=300, periods=30, seed=1)
    specification, options = models.table_5_specification("sensor"), replace(QUICK, first_belief=first)
    both = fit_hidden_state(specification, panel, options)
    held = replace(specification, dynamics=hidden.KnownDynamics(both.model.transitions))
    alone = fit_hidden_state(held, panel, options)
    assert both.standard_errors["r_1_2"] > 2 * alone.standard_errors["r_1_2"]


def test_the_parametric_bootstrap_rejects_the_observed_model_only_when_it_is_false(fit):
    real = hidden.compare_with_observed(fit, draws=3)
    assert real.statistic > 10 * real.null_statistics.max()
    assert real.p_value == 1 / 4
    null_fit = fit_hidden_state(
        small_specification(), small_fleet(buses=60, months=15, **NO_HIDDEN_STATE), QUICK
    )
    assert hidden.compare_with_observed(null_fit, draws=3).p_value > 1 / 4


def test_the_observed_model_scores_the_same_increments(fit):
    inner = fit.panel.take(np.flatnonzero(np.bincount(fit.panel.unit, fit.panel.state == 19) == 0))
    state, action, following = inner.moves()
    counts = np.bincount((following - state)[action == 0])
    observed = hidden.compare_with_observed(fit_hidden_state(fit.specification, inner, QUICK)).observed
    assert observed.log_likelihood.transitions == pytest.approx(counts @ np.log(counts / counts.sum()))


@pytest.mark.parametrize(("changes", "expected"), [({}, 2), (NO_HIDDEN_STATE, 1)])
def test_the_true_number_of_hidden_states_is_chosen(changes, expected):
    candidates = [small_specification(hidden_states=size) for size in (1, 2, 3)]
    options = replace(QUICK, resolution=4, starts=1, tolerance=1e-2)
    selection = hidden.choose_hidden_states(candidates, small_fleet(buses=80, **changes), options)
    assert selection.best.model.hidden_states == expected
    assert [row["free_parameters"] for row in selection.table()] == [4, 9, 16]


def test_the_contraction_coefficient_of_the_bus_model_has_a_closed_form():
    assert hidden.contraction_coefficient(hidden.bus_model()) == pytest.approx(1 - 0.012 / 0.949)
    assert hidden.contraction_coefficient(models.table_5_model()) == 1


def test_first_beliefs_merge_at_least_as_fast_as_the_coefficient_promises():
    model = random_model(2, hidden_states=3)
    panel = hidden.simulate(
        hidden.solve(model, resolution=4), units=50, periods=8, first_belief=[1, 0, 0]
    ).panel
    one, other = (hidden.filter_beliefs(model, panel, first_belief=x)[~panel.first] for x in np.eye(3)[:2])
    distance = 1 - np.minimum(one / other, other / one).min(axis=1)
    assert (distance <= hidden.contraction_coefficient(model) ** panel.age[~panel.first] + 1e-12).all()


def test_the_diagnosis_names_what_is_not_identified(fit):
    assert [check.holds for check in hidden.diagnose(fit).conditions] == [True, True, False, True]
    features = np.concatenate([fit.specification.features, np.ones((20, 2, 2, 1))], axis=3)
    padded = replace(fit.specification, features=features, names=[*fit.specification.names, "constant"])
    flat = fit_hidden_state(padded, fit.panel, QUICK)
    assert flat.unidentified == ("constant",)
    assert "flat in constant" in hidden.diagnose(flat).conditions[-1].detail


def test_hidden_states_that_look_alike_fail_the_first_condition(fit):
    alike = hidden.bus_model(**{**SMALL_FLEET, "increments": [(0.2, 0.5, 0.3)] * 2})
    known = replace(fit.specification, dynamics=hidden.KnownDynamics(alike.transitions))
    condition = hidden.diagnose(fit_hidden_state(known, fit.panel, QUICK)).conditions[0]
    assert not condition.holds
    assert "only 1 of the 2" in condition.detail


def test_long_run_shares_match_a_long_simulation(fit):
    result = counterfactual(fit, "RC", [fit.parameters["RC"], 8.0])
    panel = hidden.simulate(fit.policy, units=400, periods=300, first_belief=[1, 0]).panel
    assert result.shares[0, 1] == pytest.approx(panel.action[panel.age > 50].mean(), rel=0.02)
    assert result.shares[1, 1] < result.shares[0, 1]
    assert 0 < result.standard_errors[0, 1] < 0.1 * result.shares[0, 1]


def test_the_observed_model_is_right_without_noise_and_wrong_with_it():
    study = hidden.noise_study(
        models.table_5_without_noise(), models.TABLE_5_REWARDS, noise=[0, 0.15], units=200
    )
    assert study.transition_errors["observed"][0] < 0.05 < 0.2 < study.transition_errors["observed"][1]
    assert study.transition_errors["hidden"][1] < 0.1
    line = hidden.plot_noise_study(study).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), study.reward_errors["observed"])


def test_plots_mark_every_replacement(fit):
    marks = hidden.plot_beliefs(fit, units=[3]).axes[0].lines[0].get_xdata()
    np.testing.assert_array_equal(
        np.floor(marks), fit.panel.period[(fit.panel.unit == 3) & (fit.panel.action == 1)]
    )
    shades = hidden.plot_choice_probability(fit).axes[0].collections[0].get_array()
    assert shades[-1, 10] == pytest.approx(fit.policy.probabilities(10, [0, 1])[0, 1])
