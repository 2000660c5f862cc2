import logging

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from mlirl._core.spaces import Spaces
from mlirl.sac.agent import Agent
from mlirl.sac.networks import critic_outputs
from mlirl.sac.objectives import Batch, ContinuousObjective, DiscreteObjective
from mlirl.sac.replay import Transitions
from mlirl.sac.update import METRICS, SacState, adam_step_size, update
from mlirl.settings import Compute, PolicySettings

BOX = Spaces(gym.spaces.Box(-9, 9, (5,)), gym.spaces.Box(-1, 1, (2,)))
CPU = torch.device("cpu")


def sb3_weights(model):
    """SB3's actor, critics and target critics, in our flat layouts."""

    def flat(*networks):
        layers = zip(*networks, strict=True)
        parts = [
            (torch.stack([w.T for w, _ in layer]), torch.stack([b for _, b in layer])) for layer in layers
        ]
        return torch.cat([part.detach().reshape(-1) for pair in parts for part in pair])

    def linear(sequence):
        return [(layer.weight, layer.bias) for layer in sequence if isinstance(layer, torch.nn.Linear)]

    actor = model.actor
    head = torch.cat([actor.mu.weight, actor.log_std.weight]), torch.cat([actor.mu.bias, actor.log_std.bias])
    critics = (flat(*map(linear, critic.q_networks)) for critic in (model.critic, model.critic_target))
    return flat([*linear(actor.latent_pi), head]), *critics


def test_the_eager_update_has_sb3s_losses_and_reaches_its_weights():
    rows, rate = 32, 1e-3
    model = SAC(
        "MlpPolicy",
        "Hopper-v5",
        learning_rate=rate,
        buffer_size=1,
        ent_coef="auto_0.3",
        gamma=0.9,
        tau=0.1,
        policy_kwargs={"net_arch": [16, 16]},
        seed=0,
    )
    model.set_logger(Logger(None, []))
    objective = ContinuousObjective(11, 3, 16, normalize_critic=False, bf16=False)
    state = SacState.initial(objective, 0.3, np.random.default_rng(0), CPU)
    held = state.actor.weights, state.critic.weights, state.target
    for ours, theirs in zip(held, sb3_weights(model), strict=True):
        ours.copy_(theirs)

    for step in (1, 2, 3):
        before, after, actions = torch.randn(rows, 11), torch.randn(rows, 11), torch.randn(rows, 3).tanh()
        rewards, ends = torch.randn(rows), (torch.rand(rows) < 0.3).float()
        samples = ReplayBufferSamples(before, actions, after, ends[:, None], rewards[:, None])
        model.replay_buffer.sample = lambda *_, samples=samples, **__: samples
        torch.manual_seed(step)
        model.train(1, rows)
        torch.manual_seed(step)
        actor_noise, next_noise = torch.randn(rows, 3), torch.randn(rows, 3)

        batch = Batch(before, actions, after, rewards, 0.9 * (1 - ends), torch.zeros(rows), next_noise)
        rates = torch.tensor([0.1, model.target_entropy, *[adam_step_size(rate, step)] * 3])
        metrics = dict(
            zip(METRICS, update(objective, state, batch, actor_noise, rates).tolist(), strict=True)
        )

        logged = model.logger.name_to_value
        assert metrics["critic_loss"] == pytest.approx(logged["train/critic_loss"], rel=1e-4)
        assert metrics["actor_loss"] == pytest.approx(logged["train/actor_loss"], rel=1e-4)
        assert metrics["temperature"] == pytest.approx(logged["train/ent_coef"], rel=1e-5)
    for ours, theirs in zip(held, sb3_weights(model), strict=True):
        # Each weight has moved about 3 * rate. Adam's epsilon sits elsewhere, and moves a few idle ones.
        assert (ours - theirs).abs().mean() < rate / 100


def trained(compute, calls=4):
    rng = np.random.default_rng(0)
    settings = PolicySettings(width=16, batch_size=8, schedule=False)
    agent = Agent(BOX, settings, 0.9, compute, rng)
    agent.uses_kernels = False
    shape = (calls, settings.policy_delay * settings.batch_size)
    before, after = rng.standard_normal((2, *shape, 5), np.float32)
    ends, rewards, cloning = rng.random((3, *shape), np.float32)
    actions = np.tanh(rng.standard_normal((*shape, 2), np.float32))
    agent.train(Transitions(before, actions, after, ends.round()), rewards, cloning, 0.0)
    return agent


def test_the_compiled_update_equals_the_eager_one():
    from mlirl.sac.kernels.build import compiler

    if compiler() is None:
        pytest.skip("there is no C++ compiler")
    from torch._inductor import config

    # Probing for vector instructions and precompiling headers only repay a long run, and are torch's own.
    with config.patch({"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False}):
        compiled, eager = trained(Compute(precision="float32")), trained(Compute(compile=False))
    assert compiled.update.is_compiled and not eager.update.is_compiled
    assert compiled.metrics == pytest.approx(eager.metrics, rel=1e-4)
    torch.testing.assert_close(compiled.sac.tensors(), eager.sac.tensors(), atol=1e-5, rtol=1e-4)


def test_bf16_stays_near_float32():
    coarse, exact = (trained(Compute(compile=False, precision=name)) for name in ("bfloat16", "float32"))
    assert coarse.metrics != exact.metrics
    assert coarse.metrics == pytest.approx(exact.metrics, rel=0.03, abs=0.01)


def test_without_a_compiler_one_line_says_so_and_the_update_runs_eagerly(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    lines = []
    monkeypatch.setattr(logging.getLogger("mlirl.sac.compiler"), "warning", lines.append)
    assert trained(Compute()).metrics == trained(Compute(compile=False)).metrics
    assert len(lines) == 1 and "No C++ compiler" in lines[0] and "\n" not in lines[0]


def test_the_discrete_policy_converges_to_the_softmax_of_the_rewards():
    spaces = Spaces(gym.spaces.Box(-1, 1, (1,)), gym.spaces.Discrete(3))
    settings = PolicySettings(
        width=8, batch_size=6, learning_rate=0.02, schedule=False, temperature=0.5, policy_delay=1
    )
    settings.target_entropy = None
    agent = Agent(spaces, settings, 0.9, Compute(compile=False), np.random.default_rng(0))
    pay, chosen = np.float32([0.0, 0.5, 1.0]), np.tile(np.arange(3), (150, 2))
    here, ends = np.ones((150, 6, 1), np.float32), np.ones((150, 6), np.float32)
    agent.train(
        Transitions(here, np.eye(3, dtype=np.float32)[chosen], here, ends), pay[chosen], 0 * ends, 0.0
    )
    shares = agent.policy.act(np.ones((20_000, 1), np.float32), np.random.default_rng(0)).mean(0)
    np.testing.assert_allclose(shares, np.exp(pay / 0.5) / np.exp(pay / 0.5).sum(), atol=0.02)
    assert isinstance(agent.objective, DiscreteObjective)


def test_critics_that_weigh_their_errors_still_learn_the_mean_of_a_skewed_reward():
    settings = PolicySettings(width=8, batch_size=10, learning_rate=0.02, schedule=False, policy_delay=1)
    agent = Agent(BOX, settings, 0.9, Compute(compile=False), np.random.default_rng(0))
    agent.choose_losses(1.0, True)
    here, ends = np.ones((200, 10, 5), np.float32), np.ones((200, 10), np.float32)
    pay = ends * np.float32([-5] + 9 * [0])
    agent.train(Transitions(here, here[..., :2], here, ends), pay, 0 * ends, 0.0)
    critic = agent.objective.critic_layout.views(agent.sac.critic.weights)
    values, log_sizes = critic_outputs(critic, torch.ones(1, 7), True).unbind(-1)
    # The median is 0, and the mean distance from the mean is 0.1 * 4.5 + 0.9 * 0.5.
    np.testing.assert_allclose(values, -0.5, atol=0.02)
    np.testing.assert_allclose(log_sizes.exp(), 0.9, atol=0.05)


def test_acting_in_numpy_matches_the_actor_that_is_trained():
    agent = trained(Compute(compile=False))
    observations = np.random.default_rng(1).standard_normal((7, 5), np.float32)
    noise = np.random.default_rng(2).standard_normal((7, 2), np.float32)
    weights = agent.objective.actor_layout.views(agent.sac.actor.weights)
    drawn, _, likeliest = agent.objective.act(weights, torch.tensor(observations), torch.tensor(noise))
    np.testing.assert_allclose(agent.policy.act(observations, np.random.default_rng(2)), drawn, atol=1e-5)
    np.testing.assert_allclose(agent.policy.act(observations), likeliest, atol=1e-5)


def test_a_discrete_policy_that_is_sure_and_wrong_is_still_pulled_to_the_better_action():
    objective, rng = DiscreteObjective(1, (2,), 4, False, False), np.random.default_rng(0)
    actor, critic = (
        layout.views(0 * layout.initial(rng)) for layout in (objective.actor_layout, objective.critic_layout)
    )
    actor["b2"], critic["b2"] = torch.tensor([[30.0, 0]], requires_grad=True), torch.tensor([[[0.0, 9]]] * 2)
    none = torch.zeros(1)
    batch = Batch(none[None], torch.eye(2)[:1], none[None], none, none, none, none)
    objective.actor_loss(actor, critic, batch, torch.tensor(0.5))[0].backward()
    np.testing.assert_allclose(actor["b2"].grad, [[0.5, -0.5]], atol=1e-5)
