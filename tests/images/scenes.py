"""A tiny task that is drawn as frames, with what lies behind them."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

SIDE = 24
_ROWS, _COLUMNS = np.indices((SIDE, SIDE)) - (SIDE - 1) / 2
_TEXTURE = 0.7 + 0.06 * np.sin(_COLUMNS * np.pi / 4) + 0.06 * np.sin(_ROWS * np.pi / 3 + _COLUMNS * np.pi / 6)


def frame(puck, goal=None, background=0.75):
    """Places are in pixels from the centre, with y upward."""
    picture = np.zeros((SIDE, SIDE, 3)) + np.asarray(background)[..., None]
    for place, colour in ((goal, (0.1, 0.6, 0.1)), (puck, (0.9, 0.1, 0.1))):
        if place is not None:
            cover = (2.2 - np.hypot(_COLUMNS - place[0], -_ROWS - place[1])).clip(0, 1)[..., None]
            picture += cover * (colour - picture)
    return np.rint(255 * picture).astype(np.uint8)


class Rink(gym.Env):
    """Push a red puck to the centre, or to a green goal. The floor moves by `drift` pixels a step."""

    observation_space = spaces.Box(0, 255, (SIDE, SIDE, 3), np.uint8)
    action_space = spaces.Box(-1, 1, (2,))

    def __init__(self, goal=False, drift=None, on_step=None):
        self.has_goal, self.drift, self.on_step = goal, drift, on_step

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.place, goal), self.speed, self.time = self.np_random.uniform(-7, 7, (2, 2)), np.zeros(2), 0
        self.goal = goal * self.has_goal
        return self.observe(), {}

    def step(self, action):
        if self.on_step:
            self.on_step()
        self.speed, self.time = 0.8 * self.speed + 0.15 * action, self.time + 1
        self.place = (self.place + self.speed).clip(-9, 9)
        return self.observe(), -float(np.linalg.norm(self.place - self.goal)), False, False, {}

    def observe(self):
        floor = 0.75 if self.drift is None else np.roll(_TEXTURE, self.drift * self.time, 1)
        return frame(self.place, self.goal if self.has_goal else None, floor)

    def predict(self, observation, deterministic):
        """The expert, for `record`."""
        return np.clip(0.4 * (self.goal - self.place) - self.speed, -1, 1), None


RINK = "tests.images.scenes:Rink-v0"
if "Rink-v0" not in gym.registry:
    gym.register("Rink-v0", Rink, max_episode_steps=20)


def rink(frames=2, convert=None, padding="reset", **kwargs):
    """`convert` changes each frame."""
    env = gym.wrappers.TimeLimit(Rink(**kwargs), 20)
    if convert:
        shown = convert(frame((0, 0)))
        space = spaces.Box(0, 255 if shown.dtype == np.uint8 else 1, shown.shape, shown.dtype)
        env = gym.wrappers.TransformObservation(env, convert, space)
    return env if frames == 1 else gym.wrappers.FrameStackObservation(env, frames, padding_type=padding)


def with_sensors():
    """The frames of `rink`, beside a vector and a whole number."""
    env = rink()
    space = spaces.Dict(camera=env.observation_space, goal=spaces.Box(-9, 9, (2,)), gear=spaces.Discrete(2))
    return gym.wrappers.TransformObservation(
        env, lambda frames: {"camera": frames, "goal": np.float32([1, -2]), "gear": 1}, space
    )


def demos_of(env, episodes=4):
    from mlirl.demos import record

    return record(env.unwrapped, env, episodes, seed=7)
