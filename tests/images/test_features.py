"""A fitted encoder is held against the state that the frames were drawn from."""

import gymnasium as gym
import numpy as np
import pytest

from mlirl import InputError
from mlirl.images.fitting import encode_images
from mlirl.settings import Experiment
from tests.images.scenes import Rink, demos_of, frame, rink


def fitted(env, steps=300, episodes=8, **settings):
    experiment = Experiment(**settings)
    experiment.images.steps = steps
    return encode_images(experiment, env, [demos_of(env, episodes)])


def grey(picture):
    return picture[..., 1]


@pytest.mark.parametrize(
    "scene",
    [
        {"convert": lambda picture: np.float32(picture[..., 1:2].transpose(2, 0, 1) / 255), "drift": 0},
        {"convert": lambda picture: grey(picture).repeat(5, 0).repeat(5, 1), "padding": "zero"},
        {"convert": grey, "drift": 1},
    ],
    ids=["floats on a texture", "large, with blank frames first", "on a moving texture"],
)
def test_the_features_of_a_puck_are_its_place_and_speed(scene):
    env = rink(**scene)
    encoder, inner = fitted(env, 100, 2).encoder, env.unwrapped
    assert encoder.names == ["object 1 x", "object 1 y", "object 1 x speed", "object 1 y speed"]
    (camera,) = encoder.cameras.values()
    observation, zoom = env.reset(seed=3)[0], camera.size[0] / 24
    for _ in range(5):
        assert encoder(observation) / zoom == pytest.approx([*inner.place, *inner.speed], abs=0.2)
        observation = env.step(-np.sign(inner.place))[0]


def test_a_goal_is_told_from_the_puck_has_no_speed_and_is_found_under_it():
    encoder = fitted(rink(goal=True, drift=1)).encoder
    apart, reached = (encoder(np.stack([frame(puck, (4, -3), 0.7)] * 2)) for puck in ((-5, 2), (4, -3)))
    assert len(encoder.names) == 6
    assert sorted(apart[:4]) == pytest.approx([-5, -3, 2, 4], abs=0.15)
    assert reached[:4] == pytest.approx([4, -3, 4, -3], abs=0.3)


def test_a_view_that_the_agent_carries_is_described_by_its_components():
    class Carried(Rink):
        observation_space = gym.spaces.Box(0, 1, (1, 32, 32))

        def observe(self):
            x, y = (np.indices((32, 32)) + self.place[:, None, None]) / 4
            return np.float32(0.5 + 0.2 * np.sin(x) + 0.2 * np.sin(y))[None]

    env = gym.wrappers.TimeLimit(Carried(), 20)
    encoder, places, features = fitted(env, memory=False).encoder, [], []
    for seed in range(40):
        features.append([1, *encoder(env.reset(seed=seed)[0])])
        places.append(np.sin(env.unwrapped.place / 4))
    assert "scene 1" in encoder.names
    assert features @ np.linalg.lstsq(features, places, rcond=None)[0] == pytest.approx(
        np.array(places), abs=0.02
    )


def test_single_frames_of_a_task_with_momentum_are_refused_until_the_user_insists():
    with pytest.raises(InputError, match=r"images.stack=2.*memory=false"):
        fitted(rink(1, grey), 200)
    assert fitted(rink(1, grey), 200, memory=False).encoder.names == ["object 1 x", "object 1 y"]


def test_frames_in_which_nothing_changes_are_refused():
    with pytest.raises(InputError, match="Nothing changes in the images"):
        fitted(rink(convert=lambda picture: 0 * grey(picture)), 50, 1)
