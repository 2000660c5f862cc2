"""Each baseline's loss, against a case that is worked out apart from the code."""

import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special

from mlirl._core.spaces import Spaces
from mlirl.irl.alternation import regularizers
from mlirl.irl.baselines.airl import ShapedDiscrimination, with_uniform
from mlirl.irl.baselines.discriminator import logistic_loss
from mlirl.irl.baselines.f_irl import H, covariance_loss
from mlirl.irl.baselines.gail import PaidForFooling
from mlirl.irl.baselines.iq_learn import absorbing_reward, inverse_q_loss
from mlirl.irl.cloning import cloning_loss
from mlirl.irl.terms import Comparison, Sample
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.objectives import log_probabilities
from mlirl.sac.policy import Policy
from mlirl.sac.replay import Transitions
from mlirl.settings import Recipe

LINE = Spaces(gym.spaces.Box(-9, 9, (1,)), gym.spaces.Box(-1, 1, (1,)))


def linear(slope, gamma=0.5):
    network = RewardNetwork(LINE, gamma, model="linear", actions=False, width=1, activation="elu", clamp=10)
    with torch.no_grad():
        network.first_weight.fill_(slope)
        network.layers[0].bias.zero_()
    return network


def row(state=0.0, action=0.0, following=0.0, terminated=0.0):
    return Transitions(*(np.float32([[x]]) for x in (state, action, following)), np.float32([terminated]))


def side(rows=None, absorbed=0.0):
    return Sample(rows, None, absorbed)


def test_cloning_is_squared_error_or_cross_entropy():
    outputs = torch.tensor([[math.atanh(0.5), 7.0], [0.0, 7.0]])
    assert cloning_loss(outputs, torch.tensor([[1.0], [-1.0]]), ()) == pytest.approx((0.25 + 1) / 2)
    assert cloning_loss(outputs, torch.tensor([[1.0], [-1.0]]), (), robust=True) == pytest.approx(0.75)
    odds = torch.tensor([[math.log(3), 0.0]])
    assert cloning_loss(odds, torch.tensor([[0.0, 1.0]]), (2,)) == pytest.approx(math.log(4))


def test_gail_loss_is_the_cross_entropy_with_the_absorbed_share():
    # D is 3/4 on the expert's row, 1/5 on the agent's and 1/3 in the absorbing state.
    expert, agent, absorbing = torch.tensor([3.0]).log(), torch.tensor([0.25]).log(), torch.tensor(0.5).log()
    loss = logistic_loss(side(), side(absorbed=0.5), expert, agent, absorbing)
    assert loss == pytest.approx(-math.log(3 / 4) - 0.5 * math.log(4 / 5) - 0.5 * math.log(2 / 3))


def test_gail_pays_minus_the_log_of_one_minus_d_above_the_absorbing_state():
    step = PaidForFooling(linear(math.log(3)))
    assert step.scorer.score(row(state=1)) == pytest.approx([math.log(4) - math.log(2)])


def test_without_regularizers_nothing_of_ml_irl_s_loss_is_left_in_a_rival_s():
    assert regularizers(linear(1), Recipe.paper(), None) == []
    step = PaidForFooling(linear(1))
    loss = step.loss(
        Comparison(side(), side(), torch.tensor([3.0]).log(), torch.tensor([0.25]).log(), torch.zeros(()))
    )
    assert loss.item() == pytest.approx(-2 * math.log(3 / 4 * 4 / 5))


def test_airl_discriminates_by_exp_f_over_exp_f_plus_pi():
    def log_pi(rows):
        return torch.tensor([0.25]).log()

    step = ShapedDiscrimination(linear(1), linear(2), log_pi)
    # g(s) = s and h(s) = 2 s: f = 1 + 0.5 * 6 - 2 = 2, and at a true end f = 1 - 2.
    expert, agent = row(1, following=3), row(1, following=3, terminated=1)
    assert [step.scorer.score(rows).item() for rows in (expert, agent)] == pytest.approx([2, -1])
    on_expert, on_agent = (math.exp(f) / (math.exp(f) + 0.25) for f in (2, -1))
    loss = step.loss(Comparison(side(expert), side(agent), torch.ones(1), torch.ones(1), torch.zeros(())))
    assert loss.item() == pytest.approx(-2 * (math.log(on_expert) + math.log(1 - on_agent)))


@given(st.floats(-0.5, 0.5), st.floats(-1.5, -0.5), st.sampled_from([0, 0.25]))
def test_airl_s_action_density_has_mass_one_and_the_policy_s_median(mean, log_std, share):
    weights = {name: np.zeros((1, 1), np.float32) for name in ("w0", "b0", "w1", "b1")}
    weights |= {"w2": np.zeros((1, 2), np.float32), "b2": np.float32([[mean, log_std]])}
    policy = Policy(LINE, weights, np.zeros(1, np.float32), np.ones(1, np.float32))
    grid = np.linspace(-1, 1, 2001, dtype=np.float32)
    rows = Transitions(0 * grid[:, None], grid[:, None], None, None)
    mass = integrate.cumulative_trapezoid(
        with_uniform(log_probabilities(policy, rows), LINE, share).exp(), grid
    )
    below_median = (1 - share) / 2 + share * (math.tanh(mean) + 1) / 2
    assert (mass[-1], np.interp(math.tanh(mean), grid[1:], mass)) == pytest.approx(
        (1, below_median), abs=2e-3
    )


DIVERGENCES = {
    "forward_kl": lambda p, q: special.rel_entr(p, q).sum(),
    "reverse_kl": lambda p, q: special.rel_entr(q, p).sum(),
    "jensen_shannon": lambda p, q: (
        special.rel_entr(p, (p + q) / 2) + special.rel_entr(q, (p + q) / 2)
    ).sum(),
}


@pytest.mark.parametrize("name", DIVERGENCES)
def test_f_irl_descends_along_the_divergence_s_numerical_gradient(name):
    # Trajectories of one state, which a soft-optimal agent visits with the chances softmax(reward).
    expert, agent, visits = np.array([0.6, 0.1, 0.3]), np.array([1, 2, 5]) / 8, [0, 1, 1, 2, 2, 2, 2, 2]
    wanted = optimize.approx_fprime(np.log(agent), lambda r: DIVERGENCES[name](expert, special.softmax(r)))
    rewards = torch.tensor(np.log(agent), requires_grad=True)
    covariance_loss(H[name](torch.tensor(np.log(expert / agent)))[visits], rewards[visits]).backward()
    assert (rewards.grad / rewards.grad.norm()).numpy() == pytest.approx(
        wanted / np.linalg.norm(wanted), abs=1e-5
    )


def test_f_irl_has_the_size_of_the_gap_when_the_sides_are_told_apart():
    loss = covariance_loss(torch.tensor([-9.0, -9.0, -1.0, -1.0]), torch.tensor([4.0, 6.0, 1.0, 3.0]))
    assert loss == pytest.approx(-(5 - 2))


def test_iq_learn_loss_matches_a_sum_by_hand():
    q, values, following = torch.tensor([[3.0, 1.0]]), torch.tensor([[2.0, 4.0]]), torch.tensor([1.0, 2.0])
    # The implied rewards are 2, on the expert's row, and -1.
    assert inverse_q_loss(q, values, following, 1, 0.5) == pytest.approx(-2 + (1 + 2) / 2 + (4 + 1) / 2 / 2)
    assert inverse_q_loss(q, values, following, 1, 0.5, 0.1) == pytest.approx(-2 + 0.1 * 2 + (4 + 1) / 2 / 2)


def test_unregularised_iq_learn_is_the_choice_likelihood_on_expert_rows():
    q = torch.tensor([1.0, 3.0]).log()
    loss = inverse_q_loss(q[None, [0, 1, 1]], q.logsumexp(0).expand(1, 3), torch.rand(3), 3, math.inf)
    assert loss == pytest.approx(-math.log(1 / 4 * 3 / 4 * 3 / 4) / 3, rel=1e-5)


@given(st.floats(0, 1), st.floats(0.01, 1), st.floats(0.1, 2))
def test_iq_learn_s_absorbing_reward_minimises_its_loss_there(expert, agent, alpha):
    def loss(reward):
        # Where the only action is the policy's, V(s) - gamma V(s') is the reward itself.
        return -expert * reward + (expert + agent) / 2 * (reward + reward**2 / (4 * alpha))

    best = optimize.minimize_scalar(loss).x
    assert absorbing_reward(expert, agent, alpha) == pytest.approx(best, abs=1e-4)
    best = optimize.minimize_scalar(lambda reward: loss(reward) - (expert + agent) / 2 * reward).x
    assert absorbing_reward(expert, agent, alpha, "start") == pytest.approx(best, abs=1e-4)


def test_iq_learn_pays_nothing_extra_where_no_episode_ends():
    assert absorbing_reward(0.0, 0.0, 0.5) == 0
