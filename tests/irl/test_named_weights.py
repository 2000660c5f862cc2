from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch

import mlirl
from mlirl.estimation.weights import estimator
from mlirl.estimation.weights.values import Resolution
from mlirl.irl.weights import rule
from tests.estimation.regulator import GAMMA, demonstrations, features, regulator
from tests.runs.commands import mlirl as command

QUIET = {"watch.plots": False, "watch.episodes": 2, "watch.curve_points": 0, "watch.progress": False}


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.setattr(estimator, "RESOLUTIONS", [Resolution(400, 8, 24, 4), Resolution(600, 12, 24, 4)])
    monkeypatch.setattr(rule, "CLONING_UPDATES", 60)
    monkeypatch.setattr(rule, "COPYING_UPDATES", 150)

    def run(env=None, demos=None, overrides=(), **options):
        usual = {
            "steps": 1000,
            "gamma": GAMMA,
            "folder": tmp_path / "run",
            "overrides": QUIET | dict(overrides),
        }
        return mlirl.train(env, demos or demonstrations(), **usual | options)

    return run


def assert_near(result, **truth):
    for name, value in truth.items():
        error = result["standard_errors"][name]
        assert abs(result["parameters"][name] - value) < 3.5 * error < abs(value)


def test_features_give_weights_a_policy_a_reward_and_a_report(train, tmp_path):
    run = train(regulator, features=features, overrides={"watch.plots": True})
    assert_near(run.result, place=3, effort=1)
    assert run.result["normalized_score"] > 0.9 and run.result["env_steps"] == 1000
    place, effort = run.result["parameters"].values()
    assert mlirl.load_reward(run.folder)([2.0], [3.0]) == pytest.approx(-4 * place - 9 * effort, rel=1e-5)
    assert run.fit().wald_test("place = effort").p_value < 0.001
    assert (run.folder / "weights.png").is_file() and "weights/place" in (
        run.folder / "curves.csv"
    ).read_text()
    assert f"| place | {place:.4g} |" in mlirl.report(run, tmp_path / "report.html")


def test_features_read_a_dict_by_its_keys_with_no_simulator_too(train):
    parts = np.dtype([("cart", np.float32, (1,))])
    episodes = [
        replace(each, observations=np.ascontiguousarray(each.observations, np.float32).view(parts)[:, 0])
        for each in demonstrations().episodes
    ]
    run = train(
        demos=mlirl.Demonstrations(episodes), features=lambda seen, actions: features(seen["cart"], actions)
    )
    assert_near(run.result, place=3, effort=1)


def test_the_command_line_finds_types_with_no_simulator(train, tmp_path):
    demonstrations().save(tmp_path / "demos.npz")
    given = "env=gym demos.path=demos.npz reward.features=tests.estimation.regulator:features types=2"
    ending = command(tmp_path, f"train {given} gamma={GAMMA} watch.plots=false hydra.run.dir=run")
    assert ending.status == 0 and "type2:place" in ending.out, ending.err
    result = mlirl.open_run(tmp_path / "run").result
    assert sum(each["share"] for each in result["types"]) == pytest.approx(1)
    assert np.shape(result["posterior"]) == (40, 2) and (tmp_path / "run" / "reward_type2.npz").is_file()
    assert any("no sign of 2 types" in warning for warning in result["warnings"])


class Power(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.size, self.power = torch.nn.Parameter(torch.tensor(1.0)), torch.nn.Parameter(torch.tensor(1.5))

    def forward(self, observations, actions):
        return -self.size * (actions[:, 0].abs() + 1e-6) ** self.power - 3 * observations[:, 0] ** 2


def test_a_module_may_be_nonlinear_in_its_few_weights(train):
    run = train(reward=Power())
    assert_near(run.result, size=1, power=2)
    assert run.reward().module_weights()["power"].item() == pytest.approx(run.result["parameters"]["power"])


def test_a_network_takes_up_what_the_features_leave_out(train):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Softplus(), torch.nn.Linear(8, 1))
    result = train(reward=network, features=lambda _, actions: {"effort": -(actions[:, 0] ** 2)}).result
    assert list(result["parameters"]) == ["effort"]
    assert_near(result, effort=1)


def test_missing_actions_are_inferred_only_where_the_moves_reveal_them(train, tmp_path):
    blind = {"features": features, "overrides": {"demos.actions": False}}
    result = train(lambda: regulator(0.005), demonstrations(noise=0.005), **blind).result
    assert_near(result, place=3, effort=1)
    assert result["actions_inferred"] and "inverse model" in result["warnings"][0]
    with pytest.raises(mlirl.TrainingError, match="do not reveal them"):
        train(regulator, folder=tmp_path / "noisy", **blind)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": lambda seen, _: {"depth": seen[:, 0].log()}}, "depth is not finite"),
        ({"features": lambda seen, _: {"both": seen.repeat(1, 2)}}, r"both has the shape \(800, 2\)"),
        ({"features": lambda seen, _: {"alive": 1.0}}, "alive is constant"),
        ({"features": lambda seen, _: seen[:, 0]}, "dict by name"),
        ({"features": lambda seen, _: {"far": seen[:, 5]}}, "IndexError"),
        ({"features": "nowhere:features"}, "Cannot import"),
        ({"features": features, "algo": "gail"}, "with algo=gail"),
        ({"features": features, "overrides": {"reward.fixed": {"speed": 1.0}}}, "no parameter speed"),
        ({"types": 2}, "no weights to name"),
    ],
)
def test_bad_features_are_named_before_anything_runs(train, tmp_path, options, message):
    with pytest.raises(mlirl.InputError, match=message):
        train(regulator, **options)
    assert not (tmp_path / "run" / "run.json").exists()


def test_a_linear_reward_of_categories_is_the_logit_of_the_choices(train):
    rng = np.random.default_rng(0)
    seen, taken = rng.integers(3, size=(30, 21)), rng.choice(3, (30, 20), p=[0.2, 0.3, 0.5])

    class Idle(gym.Env):
        observation_space = action_space = gym.spaces.Discrete(3)

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, action):
            return int(rng.integers(3)), 0.0, False, rng.random() < 0.1, {}

    demos = mlirl.Demonstrations.from_arrays(seen, taken, terminated=np.zeros(30, bool))
    result = train(Idle, demos, reward="linear", overrides={"reward.actions": True}).result
    counts = np.bincount(taken.ravel())
    assert result["parameters"]["action = 0"] == pytest.approx(np.log(counts[0] / counts[2]), abs=0.01)
    assert result["unidentified"] == ["observation = 0", "observation = 1"]
