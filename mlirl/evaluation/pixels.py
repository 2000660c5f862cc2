"""Which pixels a reward depends on: how far it moves when a patch is painted over with the background."""

import copy
import itertools
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from mlirl._core.images import Frames
from mlirl._core.observations import Keys, part_at
from mlirl._io.files import save_figure
from mlirl.demos.recording import play
from mlirl.evaluation.scoring import EVALUATION_SEED, RandomPolicy
from mlirl.images.camera import AREA, HIDDEN_SHARE, Camera, measure, normalized
from mlirl.images.encoder import Encoder
from mlirl.rewards import Reward
from mlirl.sac import Policy

EPISODES, STEPS, STRIDE = 6, 100, 10
PATCHES = 16  # along the longer side; each is twice as wide as the space between them
EXAMPLES = 4
_LABEL = {"textcoords": "offset points", "size": 8, "arrowprops": {"arrowstyle": "-", "lw": 0.6}}
_LABEL["bbox"] = {"boxstyle": "circle,pad=0.15", "fc": "white", "lw": 0.6}


def plot_pixels(reward: Reward, policy: Policy, env: gym.Env, folder: Path) -> None:
    """Write reward_pixels.png, from steps of the policy and random ones. `env` gives the images."""
    from matplotlib.figure import Figure

    encoder: Encoder = reward.memory.inner if reward.memory else policy.spaces.encoder
    observations, features, actions = _steps(policy, env)
    rewards = reward(features, actions)
    examples = np.argsort(rewards)[np.linspace(0, len(rewards) - 1, EXAMPLES).astype(int)]
    aspect = max(camera.size[0] / camera.size[1] for camera in encoder.cameras.values())
    figure = Figure((11, (0.9 + 4 * min(aspect, 1.5)) * len(encoder.cameras)), layout="constrained")
    panels = figure.subplots(2 * len(encoder.cameras), EXAMPLES + 1, squeeze=False)
    for (keys, camera), above, below in zip(encoder.cameras.items(), panels[::2], panels[1::2], strict=True):
        stacks = _stacks(observations, keys, camera)
        maps = dependence(reward, encoder, keys, observations, features, actions)
        pictures = [*stacks[examples, -1], np.median(stacks[:, -1], 0)]
        heats = [*maps[examples], maps.mean(0)]
        titles = [*(f"reward {rewards[index]:.3g}" for index in examples), f"usual frame of {len(rewards)}"]
        for top, bottom, picture, heat, title in zip(above, below, pictures, heats, titles, strict=True):
            shown = picture[:3].transpose(1, 2, 0) if len(picture) in (3, 4) else picture.mean(0)
            top.imshow(shown, cmap="gray", vmin=0, vmax=1)
            top.set_title(title)
            # The mean has a scale of its own, since it spreads one object over all of its places.
            most = (heat if top is above[-1] else maps[examples]).max() + 1e-9
            drawn = bottom.imshow(heat, cmap="magma", vmin=0, vmax=most)
            if top is above[-2]:
                figure.colorbar(drawn, ax=below[:-1], location="left", pad=0.01, label="change in the reward")
            elif top is above[-1]:
                figure.colorbar(drawn, ax=bottom, label="its mean over all steps")
        for top, picture in zip(above[:-1], pictures, strict=False):
            _number_objects(top, picture, camera)
        above[0].set_ylabel(" ".join(map(str, keys)), parse_math=False)
    for panel in panels.flat:
        panel.set(xticks=[], yticks=[])
    figure.suptitle("What the reward looks at: its change when a patch is painted over with the background")
    save_figure(figure, folder / "reward_pixels.png", dpi=100)


def dependence(
    reward: Reward,
    encoder: Encoder,
    keys: Keys,
    observations: list[Any],
    seen: np.ndarray,
    actions: np.ndarray,
) -> np.ndarray:
    """(observations, height, width): the mean size of the change, over the patches that cover each pixel."""
    camera, columns = encoder.cameras[keys], encoder.columns[keys]
    stacks = _stacks(observations, keys, camera)
    background, step = np.median(stacks[:, -1], 0), max(1, round(max(camera.size) / PATCHES))
    sides = ([slice(max(0, at), at + 2 * step) for at in range(-step, size, step)] for size in camera.size)
    patches, maps = list(itertools.product(*sides)), np.zeros((len(stacks), *camera.size))
    for stack, own, action, heat in zip(stacks, seen, actions, maps, strict=True):
        differs = np.abs(stack - background).max((0, 1)) > 0.02
        tried = [patch for patch in patches if differs[patch].any()]
        painted = np.repeat(stack[None], 1 + len(tried), 0)
        for images, (down, across) in zip(painted[1:], tried, strict=True):
            images[..., down, across] = background[..., down, across]
        features = np.tile(own, (len(painted), 1))
        features[:, columns] = camera(Frames(painted, 0, 1))
        values = reward(features, np.repeat(action[None], len(painted), 0))
        for patch, value in zip(tried, values[1:], strict=True):
            heat[patch] += abs(value - values[0]) / 4
    return maps


def _steps(policy: Policy, env: gym.Env) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """Observations, their features and the actions, at every few steps and at each episode's last."""
    encoder, random, kept = policy.spaces.encoder, RandomPolicy(policy.spaces), []
    for episode in range(EPISODES):
        actor = random if episode % 2 else policy
        played = itertools.islice(play(actor, env, EVALUATION_SEED + episode), STEPS + 1)
        actions, seen = zip(*((step.action, copy.deepcopy(step.observation)) for step in played), strict=True)
        features = None
        for step, (observation, action) in enumerate(zip(seen, actions[1:], strict=False), 1):
            features = encoder.step(observation, features)
            if step % STRIDE == 0 or step == len(seen) - 1:
                kept.append((observation, features, action))
    observations, *others = zip(*kept, strict=True)
    return list(observations), np.array(others[0]), np.array(others[1])


def _stacks(observations: list[Any], keys: Keys, camera: Camera) -> np.ndarray:
    images = (part_at(each, keys, "reward") for each in observations)
    return np.concatenate([normalized(camera.form.read(each)[0], camera.size) for each in images])


def _number_objects(panel: Any, picture: np.ndarray, camera: Camera) -> None:
    found = measure(picture[None], camera.detectors)[0] if camera.detectors else []
    shown = [(own, each) for own, each in zip(found, camera.detectors, strict=True) if not each.silent]
    for number, (own, detector) in enumerate(shown, 1):
        if own[AREA] > HIDDEN_SHARE * detector.area or detector.behind >= 0:
            place = own[0] + (camera.size[1] - 1) / 2, (camera.size[0] - 1) / 2 - own[1]
            panel.annotate(number, place, (14 if number % 2 else -20, 12), **_LABEL)
