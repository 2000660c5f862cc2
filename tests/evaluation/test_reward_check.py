import gymnasium as gym
import numpy as np
import pytest

import mlirl
from mlirl.demos import Demonstrations, Episode
from mlirl.evaluation.reward_check import check_reward
from tests.runs.toys import STEPS, slider, train


class FirstInput:
    has_potential = True

    def __call__(self, observations, actions):
        return observations[:, 0]

    def ending(self, observation):
        return 0.0

    def progress(self, observations):
        return np.zeros(len(observations))


def around(centre, seed, length=50, terminated=False):
    paths = np.random.default_rng(seed).normal(centre, 0.1, (8, length + 1, 2))
    return Demonstrations(tuple(Episode(path, terminated=terminated) for path in paths))


@pytest.mark.parametrize(
    ("agent", "verdict", "pay"),
    [
        (around([1, 1], 2), "trusted", 1),
        (around([0.3, 0.3], 2), "stuck", 0.3),
        (around([1, -1], 2), "exploited", 1),
        (around([0.8, -1], 2), "stuck", 0.8),
        (around([1, 1], 2, length=10, terminated=True), "stuck", 0.2),
    ],
)
def test_the_verdict_follows_pay_and_behaviour(agent, verdict, pay):
    check = check_reward(FirstInput(), 0.99, around([1, 1], 0), agent, around([0, 0], 1))
    assert (check["verdict"], check["trusted"]) == (verdict, verdict == "trusted")
    assert check["pay_share"] == pytest.approx(pay, abs=0.03)


def test_an_agent_that_is_paid_well_but_gets_a_third_of_the_way_is_stuck():
    reward, groups = FirstInput(), (around([1, 1], 0), around([0.85, 1], 2), around([0, 0], 1))
    assert check_reward(reward, 0.99, *groups)["verdict"] == "trusted"
    reward.progress = lambda seen: np.interp(seen[:, :1].mean(0), [0, 0.8, 0.9, 0.95], [0, 1 / 3, 1 / 3, 1])
    check = check_reward(reward, 0.99, *groups)
    assert check["verdict"] == "stuck" and check["reach"] == pytest.approx(1 / 3, abs=0.02)


def test_an_agent_that_is_paid_in_full_for_half_of_the_way_exploits_the_reward():
    reward, groups = FirstInput(), (around([1, 1], 0), around([1, 0.85], 2), around([0, 0], 1))
    assert check_reward(reward, 0.99, *groups)["verdict"] == "trusted"
    reward.progress = lambda seen: np.interp(seen[:, 1:].mean(0), [0, 0.8, 0.9, 0.95], [0, 0.5, 0.5, 1])
    check = check_reward(reward, 0.99, *groups)
    assert check["verdict"] == "exploited" and "only 50% of their way" in check["reason"]


def test_an_agent_that_ends_a_hair_from_the_experts_end_is_like_it():
    def trips(end):
        path = np.linspace([-3, -3], end, 11)
        return Demonstrations((Episode(path, terminated=True),) * 8)

    random = around([-3, -3], 1, length=300)
    assert check_reward(FirstInput(), 0.99, trips([0, 0]), trips([0.15, 0.15]), random)["likeness"] > 0.85


def test_a_short_cut_through_what_the_expert_goes_round_is_not_trusted():
    def trips(detour, seed, episodes=8):
        angles = np.linspace(np.pi, 0, 30)
        path = np.vstack(
            [np.column_stack([np.cos(angles), detour * np.sin(angles)]), np.tile([1, 0], (50, 1))]
        )
        return Demonstrations(
            tuple(map(Episode, np.random.default_rng(seed).normal(path, 0.03, (episodes, 80, 2))))
        )

    random = around([-1, -0.1], 1)
    round_about, straight = (
        check_reward(FirstInput(), 0.99, trips(1, 0), trips(way, 2), random) for way in (1, 0)
    )
    assert round_about["trusted"] and round_about["straying"] < 0.02
    assert straight["likeness"] > 0.5 and straight["verdict"] == "exploited"
    assert "never do" in straight["reason"]
    assert check_reward(FirstInput(), 0.99, trips(1, 0, episodes=1), trips(1, 2), random)["straying"] is None


@pytest.mark.parametrize(
    ("likeness", "episodes", "trusted"), [(0.35, 8, True), (0.35, 1, False), (0, 8, False)]
)
def test_another_manner_is_trusted_only_if_known_to_stay_near(monkeypatch, likeness, episodes, trusted):
    monkeypatch.setattr("mlirl.evaluation.reward_check._likeness", lambda *_: likeness)
    shown = around([1, 1], 0).first(episodes)
    assert check_reward(FirstInput(), 0.99, shown, around([1, 1], 2), around([0, 0], 1))["trusted"] == trusted


def test_a_reward_that_prefers_a_random_agent_is_not_trusted():
    check = check_reward(FirstInput(), 0.99, around([-1, 1], 0), around([-1, 1], 2), around([0, 0], 1))
    assert not check["trusted"] and "random agent as much" in check["reason"]


def test_check_retrains_at_once_and_the_true_reward_has_no_say(tmp_path):
    results = [
        train(tmp_path / name, env, check=True, overrides={"env.sac_steps": STEPS}).result
        for name, env in {
            "a": slider,
            "b": lambda: gym.wrappers.TransformReward(slider(), lambda r: -r),
        }.items()
    ]
    assert results[0]["reward_check"] == results[1]["reward_check"]
    new = mlirl.open_run(tmp_path / "a" / "evaluations" / f"check-{STEPS}").result
    assert (new["reward_check"], new["env_steps"]) == (results[0]["reward_check"], STEPS)
    assert new["reward_check"]["trusted"] != (new["reward_check"]["reason"] in new["warnings"])


def test_check_is_refused_where_no_reward_is_learned(tmp_path):
    with pytest.raises(mlirl.InputError, match="check=true"):
        train(tmp_path, algo="bc", check=True)
