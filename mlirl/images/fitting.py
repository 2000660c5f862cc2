"""Give a run on images its encoder. From then on the run learns from features, like any other."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mlirl._core.errors import InputError
from mlirl._core.images import ImageFormat, has_images
from mlirl._core.observations import Keys, parts_of, spelled
from mlirl._core.spaces import Spaces, env_name
from mlirl.demos import Demonstrations
from mlirl.demos.ends import settle_ends
from mlirl.demos.fitting import fit_actions
from mlirl.demos.options import listing
from mlirl.images.camera import Camera
from mlirl.images.encoder import ENCODER_FILE, Encoder, load_encoder
from mlirl.images.recordings import (
    RandomRollouts,
    RecordedImages,
    as_features,
    in_colours_of,
    recorded_formats,
    recorded_images,
    recorded_space,
)
from mlirl.settings import Experiment

log = logging.getLogger(__name__)

MOST_RECORDED_FRAMES = 4000  # of those that an encoder is fitted to

_NO_SPEED = (
    "What the images show has momentum, and a single frame does not show its speed. Add images.stack=2, or "
    "wrap the environment in gymnasium.wrappers.FrameStackObservation. To learn from single frames all the "
    "same, add memory=false."
)
_NO_OBJECTS = (
    "No object was found in the images, so the run learns from their principal components, which is often "
    "too little. Give an encoder of your own, with images.encoder=file:Name."
)


class Encoded(NamedTuple):
    encoder: Encoder
    recordings: list[Demonstrations | None]  # as features
    steps: int
    warnings: list[str]


def encode_images(
    experiment: Experiment, env: gym.Env | None, recordings: list[Demonstrations | None], module: Any = None
) -> Encoded | None:
    """None for a run without images. `module` outranks the setting."""
    source = experiment.images.encoder if module is None else module
    given = [recording for recording in recordings if recording]
    space = recorded_space(given[0].episodes[0].observations) if env is None else env.observation_space
    if not has_images(space):
        if source is not None or experiment.images.stack > 1:
            raise InputError(
                "images.encoder and images.stack are for observations with images. Leave them out."
            )
        return None
    if env is None and experiment.images.stack > 1:
        raise InputError("images.stack needs an environment. Stack the recorded frames, or give one.")
    rng = np.random.default_rng([experiment.seed, 1])
    name, rollouts = (given[0].source, None) if env is None else (env_name(env), RandomRollouts(env, rng))
    encoder, warnings = _earlier_encoder(source, env), []
    if encoder:
        formats = {keys: camera.form for keys, camera in encoder.cameras.items()}
    else:
        formats = rollouts.formats if rollouts else recorded_formats(given[0], space)
    # Padding and resets are plain to see in the frames, and would only be guessed at in features.
    settled = [recording and settle_ends(recording, env) for recording in recordings]
    shown = {
        each: {keys: recorded_images(each, space, keys, form, name) for keys, form in formats.items()}
        for each in filter(None, settled)
        if not (encoder and each.episodes[0].observations.shape[1:] == (len(encoder.names),))
    }
    if rollouts and source is None:
        log.info("Fitting an encoder to the images, with %d random steps.", experiment.images.steps)
        rollouts.extend(experiment.images.steps)
    drawn = rollouts.frames if rollouts else {}
    for recording, images in shown.items():
        for keys in images.keys() & drawn.keys():
            images[keys] = in_colours_of(images[keys], drawn[keys], recording.source)
    if source is None:
        encoder = Encoder(space, _fitted_cameras(formats, rollouts, shown, env, rng, experiment.memory))
        if any(not camera.detectors for camera in encoder.cameras.values()):
            warnings.append(_NO_OBJECTS)
            log.warning(_NO_OBJECTS)
    elif encoder is None:
        from mlirl.images.own_module import own_cameras

        encoder = Encoder(
            space, own_cameras(source, experiment.seed, formats, rollouts.padded if rollouts else {})
        )
    log.info("The images become %d features: %s.", len(encoder.names), listing(encoder.names))
    features = [as_features(each, encoder, shown[each], name) if each in shown else each for each in settled]
    return Encoded(encoder, features, rollouts.steps if rollouts else 0, warnings)


def _earlier_encoder(source: Any, env: gym.Env | None) -> Encoder | None:
    if not isinstance(source, str) or not (folder := Path(source).expanduser()).is_dir():
        return None
    if not (folder / ENCODER_FILE).is_file():
        raise InputError(
            f"{folder} has no encoder. Name the folder of a run on images, or a module as file:Name."
        )
    encoder = load_encoder(folder / ENCODER_FILE)
    if env is not None:
        encoder.check_fits(env, f"encoder of {folder}")
    return encoder


def _fitted_cameras(
    formats: dict[Keys, ImageFormat],
    rollouts: RandomRollouts | None,
    shown: dict[Demonstrations, dict[Keys, RecordedImages]],
    env: gym.Env | None,
    rng: np.random.Generator,
    memory: bool | None,
) -> dict[Keys, Camera]:
    from mlirl.images.features import Video, fit_camera

    cameras = {}
    for keys, form in formats.items():
        random = zip(rollouts.frames[keys], rollouts.actions, strict=True) if rollouts else ()
        videos = [Video(frames, actions, True) for frames, actions in random]
        for recording, images in shown.items():
            chosen = range(0, len(recording), max(1, len(recording) // 40))
            longest = MOST_RECORDED_FRAMES // len(chosen)
            for index in chosen:
                actions = _actions(recording, index, env)
                frames = images[keys].newest(index, slice(longest + 1))
                videos.append(Video(frames, None if actions is None else actions[:longest], False))
        fitted = fit_camera(form, videos, rng, bool(rollouts and rollouts.padded[keys]))
        if fitted is None:
            advice = "Check that the environment draws each step anew."
            raise InputError(f"Nothing changes in the images of {spelled(keys)}. {advice}")
        cameras[keys] = fitted.camera
        # A vector beside the images may well hold the speeds.
        if fitted.misses_speed and memory is None and env and len(list(parts_of(env.observation_space))) == 1:
            raise InputError(_NO_SPEED)
    return cameras


def _actions(recording: Demonstrations, index: int, env: gym.Env | None) -> np.ndarray | None:
    actions = recording.episodes[index].actions
    if env is None or actions is None:
        return None
    fitted = fit_actions(actions, env.action_space, recording.source, env_name(env))
    return Spaces.of(env).encode(np.nan_to_num(fitted))
