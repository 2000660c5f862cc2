"""Give a run on images its encoder. From then on the run learns from features, like any other."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from mlirl._core.errors import InputError
from mlirl._core.images import ImageFormat, has_images, is_image
from mlirl._core.observations import Keys, parts_of
from mlirl._core.spaces import Spaces, env_name
from mlirl.demos import Demonstrations
from mlirl.demos.ends import settle_ends
from mlirl.demos.fitting import fit_actions
from mlirl.images.camera import Camera
from mlirl.images.encoder import ENCODER_FILE, Encoder, load_encoder
from mlirl.images.recordings import Footage, Probe, as_features, footage_of, in_colours_of, recorded_space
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


@dataclass
class Sight:
    encoder: Encoder
    recordings: list[Demonstrations | None]  # as features
    steps: int = 0
    warnings: list[str] = field(default_factory=list)


def see(
    experiment: Experiment, env: gym.Env | None, recordings: list[Demonstrations | None], module: Any = None
) -> Sight | None:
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
    name, probe = (given[0].source, None) if env is None else (env_name(env), Probe(env, rng))
    earlier = _earlier_encoder(source, env)
    if earlier:
        formats = {keys: camera.form for keys, camera in earlier.cameras.items()}
    else:
        formats = probe.formats if probe else _recorded_formats(given[0], space)
    # Padding and resets are plain to see in the frames, and would only be guessed at in features.
    settled = [recording and settle_ends(recording, env) for recording in recordings]
    shown = {
        recording: {keys: footage_of(recording, space, keys, form, name) for keys, form in formats.items()}
        for recording in settled
        if recording
        and not (earlier and recording.episodes[0].observations.shape[1:] == (len(earlier.names),))
    }
    if probe and source is None:
        log.info("Fitting an encoder to the images, with %d random steps.", experiment.images.steps)
        probe.go_on(experiment.images.steps)
    drawn = probe.frames if probe else {}
    for recording, footage in shown.items():
        for keys in footage.keys() & drawn.keys():
            footage[keys] = in_colours_of(footage[keys], drawn[keys], recording.source)
    warnings: list[str] = []
    if earlier:
        encoder = earlier
    elif source is None:
        encoder = Encoder(space, _fitted_cameras(formats, probe, shown, env, rng, experiment.memory))
        warnings = [_NO_OBJECTS] * any(not camera.detectors for camera in encoder.cameras.values())
    else:
        encoder = Encoder(space, _own_cameras(source, formats, probe, experiment.seed))
    log.info("The images become %d features: %s.", len(encoder.names), _listed(encoder.names))
    for warning in warnings:
        log.warning("%s", warning)
    features = [as_features(each, encoder, shown[each], name) if each in shown else each for each in settled]
    return Sight(encoder, features, probe.steps if probe else 0, warnings)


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


def _recorded_formats(recording: Demonstrations, space: gym.Space) -> dict[Keys, ImageFormat]:
    formats = {}
    for keys in (keys for keys, part in parts_of(space) if is_image(part)):
        episodes = [episode.observations for episode in recording.episodes]
        for key in keys:
            episodes = [rows[str(key)] for rows in episodes]
        formats[keys] = ImageFormat.of(episodes)
    return formats


def _own_cameras(
    source: Any, formats: dict[Keys, ImageFormat], probe: Probe | None, seed: int
) -> dict[Keys, Camera]:
    from mlirl._io.modules import build_module
    from mlirl.images.own_module import own_camera

    module = build_module(source, seed, "encoder")
    return {
        keys: own_camera(module, form, bool(probe and probe.padded[keys])) for keys, form in formats.items()
    }


def _fitted_cameras(
    formats: dict[Keys, ImageFormat],
    probe: Probe | None,
    shown: dict[Demonstrations, dict[Keys, Footage]],
    env: gym.Env | None,
    rng: np.random.Generator,
    memory: bool | None,
) -> dict[Keys, Camera]:
    from mlirl.images.features import Film, fit_camera

    cameras = {}
    for keys, form in formats.items():
        films = (
            [Film(*pair, True) for pair in zip(probe.frames[keys], probe.actions, strict=True)]
            if probe
            else []
        )
        for recording, footage in shown.items():
            chosen = range(0, len(recording), max(1, len(recording) // 40))
            longest = MOST_RECORDED_FRAMES // len(chosen)
            for index in chosen:
                actions = _actions(recording, index, env)
                frames = footage[keys].newest(index, slice(longest + 1))
                films.append(Film(frames, None if actions is None else actions[:longest], False))
        fitted = fit_camera(form, films, rng, bool(probe and probe.padded[keys]))
        if fitted is None:
            raise InputError(
                f"Nothing changes in the images{''.join(f'[{key!r}]' for key in keys)}, so they show "
                "nothing to learn from. Check that the environment draws each step anew."
            )
        cameras[keys] = fitted.camera
        # A vector beside the images may well hold the speeds.
        if fitted.misses_speed and memory is None and env and len(list(parts_of(env.observation_space))) == 1:
            raise InputError(_NO_SPEED)
    return cameras


def _actions(recording: Demonstrations, index: int, env: gym.Env | None) -> np.ndarray | None:
    actions = recording.episodes[index].actions
    if env is None or actions is None:
        return None
    return Spaces.of(env).encode(
        np.nan_to_num(fit_actions(actions, env.action_space, recording.source, env_name(env)))
    )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + ", ..." * (len(names) > 12)
