from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax, logsumexp

from mlirl import InputError
from mlirl.estimation import (
    ChoiceModel,
    FitOptions,
    OfflineModel,
    Panel,
    counterfactual,
    estimate,
    scenario,
    simulate_panel,
)
from mlirl.tabular import MDP
from tests.estimation.models import EXACT_METHODS, TRUTH, differences, random_model

TERMINAL = np.arange(6.0)


def corridor(gamma=1.0, length=6):
    """Step back, on, or on twice, to the last cell, where all three actions stay. Wandering is possible."""
    cells, steps = np.arange(length), np.array([-1, 1, 2])
    following = np.where(
        cells[:, None] == length - 1, length - 1, np.clip(cells[:, None] + steps, 0, length - 1)
    )
    features = np.dstack([np.ones((length, 3)), np.random.default_rng(0).uniform(0, 2, (length, 3))])
    features[-1] = 0
    mdp = MDP(np.eye(length)[following], np.zeros((length, 3)))
    return ChoiceModel(mdp=mdp, features=features, names=["step", "toll"], gamma=gamma)


def recursive_logit(model, theta):
    """exp(V) solves a linear system where moves are certain."""
    weights = np.einsum("sa,sat->st", np.exp(model.features @ theta), model.mdp.expect(np.eye(6)))
    values = np.log(np.append(np.linalg.solve(np.eye(5) - weights[:5, :5], weights[:5, 5]), 1))
    return log_softmax(model.features @ theta + model.mdp.expect(values), axis=1)


def backward(model, theta):
    values, log_policy = TERMINAL, []
    for _ in range(model.horizon):
        q = model.mdp.rewards + model.features @ theta + model.gamma * model.mdp.expect(values)
        values = logsumexp(q, axis=1)
        log_policy.insert(0, q - values[:, None])
    return np.array(log_policy)


def trips(model):
    policy = np.exp(recursive_logit(model, np.array([-1.0, -0.7])))
    whole = simulate_panel(model.mdp, policy, units=300, periods=30, seed=0, start=np.eye(6)[0])
    on = whole.state < 5
    return Panel.from_arrays(
        **{name: getattr(whole, name)[on] for name in ("unit", "period", "state", "action")}
    )


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_a_discount_of_1_is_recursive_logit(method):
    model = corridor()
    panel = trips(model)
    fit = estimate(model, panel, method=method)

    def likelihood(theta):
        return recursive_logit(model, theta)[panel.state, panel.action].sum()

    assert fit.converged and fit.log_likelihood.choices == pytest.approx(likelihood(fit.values))
    hessian = differences(lambda theta: differences(likelihood, theta, 1e-4), fit.values, 1e-4)
    assert_allclose(differences(likelihood, fit.values), 0, atol=1e-2)
    assert_allclose(fit.covariance, np.linalg.inv(-hessian), rtol=1e-3)


@pytest.mark.parametrize("gamma", [0.999, 0.999999])
def test_mpec_holds_near_a_discount_of_1(gamma):
    model = corridor(gamma)
    model = replace(model, mdp=model.mdp.with_rewards(np.where(np.arange(18).reshape(6, 3) > 15, -np.inf, 0)))
    fits = [estimate(model, trips(corridor()), method=method) for method in ("nfxp", "mpec")]
    assert fits[1].converged
    assert_allclose(fits[1].values, fits[0].values, atol=1e-4)


def test_a_discount_of_1_needs_an_end():
    with pytest.raises(InputError, match="no finite solution"):
        estimate(random_model(gamma=1.0), Panel.from_arrays(unit=[0], period=[0], state=[0], action=[0]))


def test_estimated_transitions_find_the_end_of_a_trip():
    model = corridor()
    model = replace(model, mdp=model.mdp.with_rewards(np.where(np.arange(18).reshape(6, 3) > 15, -np.inf, 0)))
    fit = estimate(OfflineModel(model), trips(corridor()))
    assert "life is assumed to end" in fit.warnings[0]
    assert_allclose(fit.values, estimate(model, trips(corridor())).values, atol=1e-5)


@pytest.fixture(scope="module")
def finite():
    model = replace(random_model(gamma=1.0), horizon=5, terminal=TERMINAL)
    whole = simulate_panel(model.mdp, np.exp(backward(model, TRUTH)), units=300, periods=5, seed=0)
    seen = (whole.unit % 2 == 0) | (whole.period > 1)  # half the units are first seen late
    return model, Panel.from_arrays(
        **{name: getattr(whole, name)[seen] for name in ("unit", "period", "state", "action")}
    )


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_a_finite_horizon_is_backward_induction(finite, method):
    model, panel = finite
    fit = estimate(model, panel, method=method)
    assert_allclose(fit.policy, np.exp(backward(model, fit.values)), atol=1e-9)
    slope = differences(
        lambda theta: backward(model, theta)[panel.period, panel.state, panel.action].sum(), fit.values
    )
    assert_allclose(slope, 0, atol=1e-2)


def test_a_finite_horizon_takes_estimated_transitions_and_an_estimated_discount(finite):
    model, panel = replace(finite[0], gamma=0.5), finite[1]
    lives = simulate_panel(model.mdp, np.exp(backward(model, TRUTH)), units=2000, periods=5, seed=1)
    fit = estimate(OfflineModel(replace(model, gamma=0.9)), lives, options=FitOptions(estimate_gamma=True))
    assert (np.abs(fit.values - [*TRUTH, 0.5]) < 3 * np.sqrt(np.diag(fit.covariance))).all()
    with pytest.raises(InputError, match=r"decision 5, .* but the horizon is 4"):
        estimate(replace(model, horizon=4), panel)


def test_counterfactuals_are_over_a_life():
    model = corridor()
    fit = estimate(model, trips(model))

    def visits(theta):
        policy = np.exp(recursive_logit(model, theta))
        chain = np.einsum("sa,sat->st", policy, model.mdp.expect(np.eye(6)))[:5, :5]
        return np.linalg.inv(np.eye(5) - chain)[0] @ policy[:5]

    def shares(theta):
        return visits(theta) / visits(theta).sum()

    theta = np.array([-2.0, fit.values[1]])
    result, slopes = counterfactual(fit, "step", [-2]), differences(shares, theta)
    assert_allclose(result.shares[0], shares(theta))
    assert_allclose(result.standard_errors[0] ** 2, np.diag(slopes.T @ fit.covariance @ slopes), rtol=1e-5)
    assert scenario(fit, parameters={"step": -2}).scenario["periods"] == pytest.approx(visits(theta).sum())


def test_features_of_the_next_state_count_by_their_expectation():
    model = random_model()
    of_moves = np.random.default_rng(0).normal(size=(6, 3, 6, 3))
    expected = (
        np.einsum("sat,satk->sak", model.mdp.expect(np.eye(6)), of_moves) * model.mdp.allowed[:, :, None]
    )
    assert_allclose(replace(model, features=of_moves).features, expected)
