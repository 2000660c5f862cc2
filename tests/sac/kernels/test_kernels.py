"""The kernels against torch, whose gradients come from autograd and are checked against SB3 elsewhere."""

import logging
import platform
import shutil

import gymnasium as gym
import numpy as np
import pytest

from mlirl._core.errors import TrainingError
from mlirl._core.spaces import Spaces
from mlirl.irl.baselines.airl import ShapedDiscrimination
from mlirl.irl.baselines.gail import PaidForFooling
from mlirl.irl.baselines.iq_learn import inverse_q_agent
from mlirl.rewards.network import RewardNetwork
from mlirl.sac.agent import Agent
from mlirl.sac.kernels import build, reward, sac
from mlirl.sac.replay import Replay, Transitions
from mlirl.settings import Compute, PolicySettings, RewardForm, RewardSettings

pytestmark = pytest.mark.skipif(not build.kernels_allowed(Compute()), reason="there is no C++ compiler")


def boxes(observations, actions):
    return Spaces(gym.spaces.Box(-1, 1, (observations,)), gym.spaces.Box(-1, 1, (actions,)))


def choices(observations, actions):
    return Spaces(gym.spaces.Box(-1, 1, (observations,)), actions)


def random_rows(spaces, shape, rng):
    before, after = rng.standard_normal((2, *shape, spaces.observation_size), np.float32)
    actions = np.tanh(rng.standard_normal((*shape, spaces.action_size), np.float32))
    if spaces.discrete:
        actions = spaces.choices.one_hot(spaces.choices.picks(actions))
    return Transitions(before, actions, after, rng.random(shape, np.float32).round())


def trained(compile, spaces, gain=1.0, pay=1.0, kind=Agent, ends=False, threads=1, masked=False, **settings):
    rng = np.random.default_rng(0)
    settings["weigh_errors"], precision = ends, settings.pop("precision", "float32")
    settings = PolicySettings(**{"schedule": False, "temperature": 0.3} | settings)
    agent = kind(spaces, settings, 0.9, Compute(compile=compile, precision=precision, threads=threads), rng)
    if ends:
        agent.choose_losses(1.0, True)
    agent.objective.actor_layout.views(agent.sac.actor.weights)["w2"].mul_(gain)
    agent.policy.mean, agent.policy.scale = rng.uniform(0.5, 2, (2, spaces.observation_size)).astype("f4")
    shape = (2, settings.policy_delay * settings.batch_size)
    rewards, cloning = rng.random((2, *shape), np.float32)
    rows = random_rows(spaces, shape, rng)
    masks = spaces.forbidden(rng.integers(2, size=(*shape, 2, spaces.action_size))) if masked else None
    agent.train(rows, pay * rewards, cloning, 0.0, None if masks is None else masks.astype("f4"))
    return agent


def assert_same_update(spaces, **settings):
    built, eager = trained(True, spaces, **settings), trained(False, spaces, **settings)
    assert built.kernel and not eager.kernel
    assert built.metrics == pytest.approx(eager.metrics, rel=1e-3)
    for name, expected in eager.sac.tensors().items():
        # The moments hold the gradients' sizes, which Adam's step hides.
        assert (built.sac.tensors()[name] - expected).norm() <= 1e-3 * expected.norm(), name


@pytest.mark.parametrize(
    ("spaces", "settings"),
    [
        (boxes(17, 6), {}),
        (boxes(3, 1), {"width": 150, "batch_size": 100, "policy_delay": 1, "normalize": False}),
        (boxes(70, 33), {"width": 20, "batch_size": 5, "policy_delay": 3}),
        (boxes(17, 6), {"gain": 30.0}),  # saturates tanh, and the deviation at both of its bounds
        (boxes(17, 6), {"ends": True, "pay": 30.0}),  # errors on both sides of the bounds on their pull
        (boxes(17, 6), {"ends": True, "threads": 2}),  # has a kernel before it knows of the ends
        (choices(6, gym.spaces.Discrete(3)), {}),
        (choices(6, gym.spaces.Discrete(3)), {"masked": True}),
        (choices(6, gym.spaces.Discrete(3)), {"gain": 300.0}),  # chances that round to 0
        (choices(2, gym.spaces.MultiDiscrete([5, 1, 70, 2])), {"width": 64, "batch_size": 70}),
        (boxes(4, 2), {"kind": inverse_q_agent(70, 0.3, 0.2), "width": 64, "batch_size": 100}),
        (choices(4, gym.spaces.Discrete(3)), {"kind": inverse_q_agent(4, 2), "width": 8, "batch_size": 9}),
    ],
)
def test_the_update_equals_autograds(spaces, settings):
    assert_same_update(spaces, **settings)


@pytest.mark.skipif(not build.kernels_in_bf16(Compute(precision="bfloat16")), reason="needs AVX512-BF16")
@pytest.mark.parametrize(
    ("spaces", "settings"),
    [
        (boxes(17, 6), {"ends": True}),
        (boxes(3, 1), {"width": 150, "batch_size": 90, "normalize": False}),  # three panels, and a short tile
        (choices(6, gym.spaces.Discrete(3)), {"width": 256, "batch_size": 30, "tau": 1.0}),
    ],
)
def test_bf16_changes_the_update_by_rounding_alone(spaces, settings):
    rounded = trained(True, spaces, precision="bfloat16", **settings)
    exact = trained(False, spaces, **settings)
    assert rounded.kernel and rounded.metrics == pytest.approx(exact.metrics, rel=0.01, abs=0.002)
    for name, expected in exact.sac.tensors().items():
        assert (rounded.sac.tensors()[name] - expected).norm() <= 0.05 * expected.norm(), name
    assert (rounded.sac.critic.momentum - exact.sac.critic.momentum).norm() > 1e-4


@pytest.mark.parametrize(
    ("macros", "chosen"),
    [
        ("__AVX512BF16__ __AVX512VBMI2__ __SSE4A__", {"auto", "bfloat16"}),  # Zen 4
        ("__AVX512BF16__ __AVX512VBMI2__", {"bfloat16"}),  # Sapphire Rapids
        ("__AVX2__ __SSE4A__", set()),  # Zen 3
    ],
)
def test_bf16_is_the_default_only_where_it_gains(monkeypatch, macros, chosen):
    monkeypatch.setattr(build, "_macros", lambda command: macros)
    precisions = "auto", "float32", "bfloat16"
    assert {each for each in precisions if build.kernels_in_bf16(Compute(precision=each))} == chosen
    assert build.kernels_allowed(Compute(precision="bfloat16")) == bool(chosen)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 flags")
@pytest.mark.parametrize("flags", [(), ("-march=native", "-mno-avx512f", "-DLANES=16", "-Og")])
def test_other_vectors_give_the_same_update(flags, monkeypatch):
    monkeypatch.setattr(sac, "processor_flags", lambda: flags)
    assert_same_update(boxes(17, 6), batch_size=40)


@pytest.mark.parametrize("compiler", ["g++-11", "clang++"])
def test_other_compilers_give_the_same_update(compiler, monkeypatch):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    monkeypatch.setenv("CXX", f"{compiler} -Wall -Werror")
    monkeypatch.setattr(sac, "build", build.build.__wrapped__)
    assert_same_update(boxes(5, 2), width=64, batch_size=20, ends=True)
    if build.kernels_in_bf16(Compute(precision="bfloat16")):
        test_bf16_changes_the_update_by_rounding_alone(boxes(5, 2), {"width": 64, "batch_size": 20})


def test_after_a_failed_build_one_line_is_said_and_torch_updates(monkeypatch):
    lines = []
    monkeypatch.setenv("CXX", f"{build.compiler()[0]} -Dfloat=nonsense")
    monkeypatch.setattr(sac, "build", build.build.__wrapped__)
    for name in (build.__name__, "mlirl.sac.compiler"):
        monkeypatch.setattr(logging.getLogger(name), "warning", lambda *words: lines.append(words))
    assert build.build.__wrapped__("reward.cpp", build.processor_flags()) is None
    assert trained(True, boxes(2, 1)).metrics == trained(False, boxes(2, 1)).metrics
    assert len(lines) == 1


def test_a_reward_that_is_not_finite_stops_the_run():
    with pytest.raises(TrainingError, match="reward"):
        trained(True, boxes(17, 6), pay=np.float32("nan"))


@pytest.mark.parametrize(
    ("form", "settings"),
    [
        (RewardForm(), RewardSettings()),
        (RewardForm(actions=False), RewardSettings(width=7, activation="relu")),
        (RewardForm(), RewardSettings(activation="second_relu")),
        (RewardForm(model="linear"), RewardSettings()),
    ],
)
def test_scores_equal_the_networks(form, settings):
    spaces, rng = boxes(17, 6), np.random.default_rng(0)
    replay = Replay(spaces, 50)
    replay.extend(random_rows(spaces, (50,), rng))
    network = RewardNetwork.initial(spaces, 0.9, form, settings, rng.normal(1, 0.3, (9, 17)), rng)
    network.clamp = 0.1 if form.actions else network.clamp
    network.absorbing_weight.data.fill_(0.003)
    places = replay.draw(rng, (3, 51))
    expected = network.score(replay[places])
    np.testing.assert_allclose(reward.score_rows(network, replay, places), expected, atol=1e-6)

    potential = RewardNetwork.initial(spaces, 0.9, RewardForm(actions=False), settings, np.eye(17), rng)
    assert 0 < replay.end_rate() < 1
    for rule in PaidForFooling(network), ShapedDiscrimination(network, potential, None):
        np.testing.assert_allclose(rule.score_at(replay, places), rule.score(replay[places]), atol=1e-6)
