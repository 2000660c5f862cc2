"""An observation with images as one short vector. Rewards and policies carry their encoder in their files."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from mlirl._core.centring import Centring
from mlirl._core.errors import InputError
from mlirl._core.images import OtherImages, picture_axis
from mlirl._core.memory import Memory
from mlirl._core.observations import Keys, flatten_given, names_in, part_at, parts_of, spelled
from mlirl._core.spaces import Encoding, Features, Spaces, build_space, describe_space, env_name
from mlirl._io.archives import check_unpacked_size, read_archive, rebuilding, write_archive
from mlirl.images.camera import Camera, library

FORMAT_VERSION = 1
ENCODER_FILE = "encoder.npz"


class Encoder(Encoding):
    """Each image goes through its camera, and the other parts are flattened as ever."""

    def __init__(self, observation: spaces.Space, cameras: Mapping[Keys, Camera]) -> None:
        self.observation, self.cameras = build_space(describe_space(observation)), dict(cameras)
        self.parts = list(parts_of(self.observation))
        self.names = []
        self.columns: dict[Keys, slice] = {}
        for keys, part in self.parts:
            start = len(self.names)
            if keys in cameras:
                self.names += [" ".join([*map(str, keys), name]) for name in cameras[keys].names]
            else:
                self.names += names_in(part, keys)
            self.columns[keys] = slice(start, len(self.names))

    def __call__(self, given: Any, taker: str = "encoder") -> np.ndarray:
        if isinstance(given, list) and given and isinstance(given[0], Mapping):
            return np.stack([self(one, taker) for one in given])
        if self._is_flat(given, len(self.names)):
            return np.asarray(given, np.float32)
        blocks = []
        for keys, part in self.parts:
            values = part_at(given, keys, taker)
            if keys in self.cameras:
                blocks.append(self._see(values, keys, taker))
            else:
                blocks.append(flatten_given(part, values, f"{taker}, for {spelled(keys)},"))
        if len({block.shape[:-1] for block in blocks}) > 1:
            raise InputError(f"The {taker} takes the same number of rows in each part of the observations.")
        return np.concatenate(blocks, -1)

    def _see(self, values: np.ndarray, keys: Keys, taker: str) -> np.ndarray:
        camera = self.cameras[keys]
        try:
            frames, is_batch = camera.form.read(values)
        except OtherImages as why:
            raise InputError(
                f"The {taker} takes {spelled(keys)} as {camera.form}, not of shape {values.shape}{why}. "
                + _advice(camera, values.shape)
            ) from None
        features = camera(frames)
        return features if is_batch else features[0]

    def on_tensors(self, batches: Sequence[Any], flatten_parts: Callable[..., Any]) -> Any:
        """For exports: a batch of each part, in the environment's own format."""
        blocks = [
            self.cameras[keys].features(self.cameras[keys].form.arranged(batch))
            if keys in self.cameras
            else flatten_parts([("", part)], [batch])
            for (keys, part), batch in zip(self.parts, batches, strict=True)
        ]
        return library(blocks[0]).concatenate(blocks, -1)

    def check_fits(self, env: Any, what: str) -> None:
        others = dict(parts_of(env.observation_space))
        for keys, part in self.parts:
            other, camera = others.get(keys), self.cameras.get(keys)
            if other is None:
                gives = ", ".join(map(spelled, others))
                raise InputError(f"The {what} takes {spelled(keys)}, but {env_name(env)} gives {gives}.")
            shape = other.shape or ()
            if not (camera.form.takes(shape) if camera else spaces.flatdim(other) == spaces.flatdim(part)):
                advice = _advice(camera, shape) if camera else "Choose one with the same observations."
                takes = f"The {what} takes {spelled(keys)} of shape {part.shape}"
                raise InputError(f"{takes}, but {env_name(env)} gives {shape}. {advice}")

    def stacking(self, env: gym.Env) -> gym.Env:
        (keys, camera), *_ = self.cameras.items()
        part = dict(parts_of(env.observation_space)).get(keys)
        is_single = part is not None and _is_one_frame(camera, part.shape or ())
        return gym.wrappers.FrameStackObservation(env, camera.form.frames) if is_single else env

    def describe(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """An entry for a file's header, and arrays whose names begin with "encoder."."""
        cameras, arrays = [], dict[str, np.ndarray]()
        for index, (keys, camera) in enumerate(self.cameras.items()):
            about, own = camera.describe()
            cameras.append(about | {"keys": list(keys)})
            arrays |= {f"encoder.{index}.{name}": array for name, array in own.items()}
        return {"encoder": {"observation": describe_space(self.observation), "cameras": cameras}}, arrays

    def save(self, file: Path) -> None:
        write_archive(file, "encoder", FORMAT_VERSION, *self.describe())


def _take_encoder(header: dict[str, Any], arrays: dict[str, np.ndarray], file: Path) -> Encoder:
    """Undo `describe`, and remove the encoder's arrays from the others."""
    held = {name: arrays.pop(name) for name in list(arrays) if name.startswith("encoder.")}
    with rebuilding("an encoder", file):
        cameras = {}
        for index, about in enumerate(header["encoder"]["cameras"]):
            prefix = f"encoder.{index}."
            own = {name.removeprefix(prefix): array for name, array in held.items()}
            camera = cameras[tuple(about["keys"])] = Camera.from_description(about, own)
            check_unpacked_size(4 * math.prod(camera.form.shape), file)
            blank = np.zeros((1, *camera.form.shape), np.uint8)
            if camera(camera.form.arranged(blank)).shape != (1, len(camera.names)):
                raise ValueError("the features do not fit their names")
        encoder = Encoder(build_space(header["encoder"]["observation"]), cameras)
        shapes = {keys: part.shape for keys, part in encoder.parts}
        if not cameras or any(shapes[keys] != camera.form.shape for keys, camera in cameras.items()):
            raise ValueError("the cameras do not fit the observation")
    return encoder


def with_encoder(own: Spaces, header: dict[str, Any], arrays: dict[str, np.ndarray], file: Path) -> Spaces:
    """The spaces of a reward's or policy's file, with the encoder that it may hold."""
    encoder = outer_encoder(header, _take_encoder(header, arrays, file) if "encoder" in header else None)
    if encoder is not None and len(encoder.names) != own.observation_size:
        raise ValueError("the encoder does not fit the first layer")
    return replace(own, encoder=encoder)


def outer_encoder(header: Mapping[str, Any], inner: Encoder | None) -> Encoding | None:
    """The centring or the memory that a header describes, or else the encoder of images."""
    if "centring" in header:
        return Centring(**header["centring"])
    return Memory.from_description(header["memory"], inner) if "memory" in header else inner


def load_encoder(file: Path) -> Encoder:
    return _take_encoder(*read_archive(file, "encoder", FORMAT_VERSION), file)


def encoded(env: gym.Env, encoder: Encoding | None) -> gym.Env:
    return env if encoder is None else _Encoded(env, encoder)


class _Encoded(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Gives features in place of the observations. Nothing beyond this wrapper holds a frame."""

    def __init__(self, env: gym.Env, encoder: Encoding) -> None:
        encoder.check_fits(env, "run's encoder")
        gym.utils.RecordConstructorArgs.__init__(self, encoder=encoder)
        gym.Wrapper.__init__(self, env)
        self.observation_space, self.observation_names = Features(encoder), encoder.names
        self._encode = partial(encoder.step, taker="run's encoder")

    def reset(self, **arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        self._features = self._encode(observation)
        return self._features.copy(), info

    def step(self, action: Any) -> Any:
        observation, *others = self.env.step(action)
        self._features = self._encode(observation, self._features)
        return self._features.copy(), *others


def _is_one_frame(camera: Camera, shape: tuple[int, ...]) -> bool:
    form = camera.form
    return form.frames > 1 and not form.takes(shape) and form.takes((form.frames, *shape))


def _advice(camera: Camera, shape: tuple[int, ...]) -> str:
    if _is_one_frame(camera, shape) or _is_one_frame(camera, shape[1:]):
        return f"Stack the frames with gymnasium.wrappers.FrameStackObservation(env, {camera.form.frames})."
    if picture_axis(shape) is None:
        return "It was learned from images."
    return "Draw them as they were drawn for learning: the same view, size, colours and range."
