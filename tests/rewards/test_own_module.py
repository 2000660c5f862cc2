import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces
from numpy.testing import assert_allclose
from torch import nn

import mlirl
from mlirl import InputError
from mlirl._core.spaces import Spaces
from mlirl._io.archives import read_archive, write_archive
from mlirl.settings import Experiment, RewardForm
from mlirl.training.own_rewards import with_own_module
from tests._core.test_spaces import VECTOR, Strict
from tests.runs.toys import random_demos, train

PUSH = spaces.Box(0, 4, (2,))
# A Goal with its first weights, and a MultiDiscrete([3, 2]) policy, as version 2 of each format holds them.
SAVED = Path(__file__).parent / "saved"


class Goal(nn.Module):
    def __init__(self):
        super().__init__()
        self.place = nn.Parameter(torch.tensor([0.5, 0.0]))
        self.effort = nn.Parameter(torch.tensor(0.1), requires_grad=False)

    def forward(self, observations, actions):
        return -(observations[:, :2] - self.place).norm(dim=-1) - self.effort * actions.square().sum(-1)


class Medley(nn.Module):
    def __init__(self, actions):
        super().__init__()
        shared = nn.Linear(4, 4)
        layers = nn.BatchNorm1d(4), shared, nn.GELU(), nn.Dropout(), shared, nn.LayerNorm(4), nn.ReLU(True)
        self.body = nn.Sequential(nn.Linear(3, 4), *layers, nn.Softplus())
        self.head, self.constant = nn.Linear(actions, 1), torch.tensor([1.0, -2.0])

    def forward(self, observations, actions):
        one, other = self.body(observations).view(observations.shape[0], 2, 2).max(1).values.chunk(2, -1)
        bonus = torch.where(observations[:, 1:] > 0.1, self.constant, torch.zeros(2)).mean(-1, keepdim=True)
        return one * other + bonus + self.head(actions)


def untrained(module, actions=PUSH, /, **form):
    return with_own_module(Experiment(reward=RewardForm(**form)), Spaces(VECTOR, actions), module)[1]


def test_a_module_of_your_own_is_learned_and_then_needs_none_of_its_code(tmp_path):
    def env():
        return Strict(VECTOR, PUSH)

    module = Goal()
    run = train(
        tmp_path, env, random_demos(env()), reward=module, steps=120, overrides={"reward.named": False}
    )
    reward, learned = mlirl.load_reward(tmp_path), Goal()
    learned.load_state_dict(reward.module_weights())
    assert module.place.tolist() == [0.5, 0] != learned.place.tolist()
    assert learned.effort == module.effort

    rng = np.random.default_rng(0)
    observations, actions = rng.uniform(0, 1, (2, 9, 3)).astype(np.float32)
    expected = learned(torch.tensor(observations), torch.tensor(4 * actions[:, :2])).detach().numpy()
    paid = reward(observations, 4 * actions[:, :2])
    assert_allclose(paid - paid[0], expected - expected[0], atol=1e-5)
    assert not any(
        b"Goal" in zipfile.ZipFile(file).read("__header__.npy") for file in tmp_path.glob("*reward.npz")
    )
    assert mlirl.retrain(run, steps=20).finished


@pytest.mark.parametrize("actions", [spaces.MultiDiscrete([3, 2], start=[1, -1]), spaces.MultiBinary(6)])
def test_usual_layers_survive_saving_and_see_actions_as_gymnasium_flattens_them(tmp_path, actions):
    module = Medley(spaces.flatdim(actions)).eval()
    untrained(module, actions).save(tmp_path / "reward.npz")
    reward = mlirl.load_reward(tmp_path)
    observations, taken = np.stack([VECTOR.sample() for _ in range(5)]), [actions.sample() for _ in range(5)]
    flat = torch.tensor(np.float32([spaces.flatten(actions, action) for action in taken]))
    expected = module(torch.tensor(observations), flat).detach()[:, 0]
    assert_allclose(reward(observations, taken), expected, atol=1e-5)
    assert reward(observations[0], taken[0]) == pytest.approx(expected[0].item(), abs=1e-5)
    assert reward.module_weights().keys() == module.state_dict().keys()


def test_one_argument_is_the_observation_with_the_action_only_if_it_does_not_fit_without():
    assert [untrained(nn.Linear(size, 1)).uses_actions for size in (3, 5)] == [False, True]


def test_a_module_can_be_named_as_on_the_command_line():
    assert untrained(None, module=f"{__name__}:Goal")([0.5, 3, 0], [1, 2]) == pytest.approx(-3.5)


class Branching(Goal):
    def forward(self, observations):
        return observations[:, :2] @ self.place if observations.sum() > 0 else observations[:, 0]


@pytest.mark.parametrize(
    ("module", "form", "message"),
    [
        (nn.Linear(4, 1), {}, "3 numbers an observation and 2 an action"),
        (nn.Linear(3, 2), {}, "one number a row"),
        (Goal(), {"actions": False}, "reads actions"),
        (nn.Linear(3, 1).requires_grad_(False), {}, "no weights to learn"),
        (Branching(), {}, "torch.where"),
        (None, {"module": "nowhere:Net"}, "No module named 'nowhere'"),
        (None, {"model": "module"}, "reward.module=file:Name"),
    ],
)
def test_a_module_that_cannot_serve_is_refused_with_its_reason(module, form, message, capfd):
    with pytest.raises(InputError, match=message):
        untrained(module, **form)
    assert capfd.readouterr().err == ""


def test_saved_files_of_version_2_keep_their_meaning():
    assert mlirl.load_reward(SAVED)([3.5, 4, 9], [1, 2]) == pytest.approx(-5.5)
    assert mlirl.load_policy(SAVED).predict(np.zeros(3), deterministic=True)[0].tolist() == [0, 6]


@pytest.mark.parametrize(
    "step",
    [
        {"operator": "from_file.default", "args": ["absent"]},
        {"operator": "__class__.__init__", "args": []},
        {"operator": "mul", "args": [[0], 10**12]},
        {"operator": "full.default", "args": [[10**6, 10**6], 0]},
    ],
)
def test_a_file_can_ask_only_for_arithmetic_of_a_modest_size(tmp_path, step):
    header, arrays = read_archive(SAVED / "reward.npz", "reward", 2)
    header["graph"]["steps"].append(step | {"kwargs": {}})
    write_archive(tmp_path / "reward.npz", "reward", 2, header, arrays)
    with pytest.raises(InputError, match=r"damaged|over the limit"):
        mlirl.load_reward(tmp_path)
