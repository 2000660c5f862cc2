"""Record an episode as an MP4 file, with or without a display.

A process can choose its OpenGL backend only once, and a broken one may abort it. So the policy acts here, and
a child process (this file, run as a script) replays the actions from the same seed and draws the frames.
"""

import logging
import math
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, cast

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from mlirl._core.errors import InputError
from mlirl._core.spaces import make_env
from mlirl._io.files import PathLike, atomic_write
from mlirl.demos.recording import play

_MAX_FPS = 30
_INSTALL_OPENGL = (
    "To draw without a display MuJoCo needs EGL or OSMesa: `apt-get install libegl1 libgl1-mesa-dri` or "
    "`apt-get install libosmesa6` (Fedora: `dnf install mesa-libEGL mesa-dri-drivers`)."
)


def check_video(env_id: str, env_kwargs: Mapping[str, Any] | None = None) -> None:
    """Draw and encode one frame, so that what is missing is reported before a long run and not after it."""
    with _make(env_id, env_kwargs) as env:
        _film(env, seed=0, actions=[])


def record_video(
    policy: Any, env_id: str, env_kwargs: Mapping[str, Any] | None, path: PathLike, seed: int = 0
) -> Path:
    """Write one episode of the deterministic `policy` (anything with SB3's `predict`) to `path`."""
    film(policy, env_id, env_kwargs, Path(path), seed)
    return Path(path)


def film(policy: Any, env_id: str, env_kwargs: Mapping[str, Any] | None, path: Path, seed: int = 0) -> int:
    """Write the video, and return the simulator steps that playing and replaying its episode took."""
    if path.suffix.lower() != ".mp4":
        raise InputError(f"Videos are written as MP4, so give {path.name} the ending .mp4.")
    with _make(env_id, env_kwargs) as env:
        encoder = getattr(getattr(policy, "spaces", None), "encoder", None)
        steps = play(policy, encoder.stacking(env) if encoder else env, seed)
        actions, rewards = zip(*((step.action, step.reward) for step in steps), strict=True)
        actions, episode_return = actions[1:], sum(rewards)
        video, filmed_return = _film(env, seed, actions)
    if not math.isclose(filmed_return, episode_return, rel_tol=1e-6, abs_tol=1e-6):
        logging.getLogger(__name__).warning(
            f"{env_id} does not repeat an episode from its seed, so the video (return {filmed_return:.4g}) "
            f"does not show what the policy did (return {episode_return:.4g}). Draw its random numbers from "
            "`self.np_random`."
        )
    with atomic_write(path) as stream:
        stream.write(video)
    return 2 * len(actions)


def _make(env_id: str, env_kwargs: Mapping[str, Any] | None) -> gym.Env:
    if find_spec("imageio_ffmpeg") is None:
        raise InputError('Writing a video needs an encoder: pip install "mlirl[video]".')
    kwargs = {name: value for name, value in (env_kwargs or {}).items() if name != "render_mode"}
    env = make_env(env_id, kwargs)
    if "rgb_array" not in env.metadata.get("render_modes", ()):
        env.close()
        raise InputError(
            f"{env_id} has no rgb_array render mode, so it cannot be filmed. Leave the video off."
        )
    return env


def _film(env: gym.Env, seed: int, actions: Sequence[Any]) -> tuple[bytes, float]:
    """The video and the return of the replayed episode, from the first backend that works."""
    assert env.spec is not None
    uses_mujoco = _mujoco_model(env) is not None
    # The spec goes by value, so that an environment registered in a script or a notebook can be filmed too.
    job = cloudpickle.dumps((env.spec, seed, actions))
    failures = []
    for backend in _backends() if uses_mujoco else [None]:
        variables = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        variables |= {"SDL_VIDEODRIVER": "dummy", "SDL_AUDIODRIVER": "dummy"}
        if backend is not None:
            variables["MUJOCO_GL"] = backend
            variables.pop("PYOPENGL_PLATFORM", None)
        with tempfile.TemporaryDirectory() as scratch:
            video = Path(scratch) / "video.mp4"
            command = [sys.executable, "-P", __file__, str(video)]
            child = subprocess.run(command, input=job, env=variables, capture_output=True)
            if child.returncode == 0:
                return video.read_bytes(), float(video.with_suffix(".return").read_text())
        lines = child.stderr.decode(errors="replace").strip().splitlines()
        reason = lines[-1] if lines else f"exit status {child.returncode}"
        failures.append(f"MUJOCO_GL={backend}: {reason}" if backend else reason)
    advice = ""
    if uses_mujoco and os.environ.get("MUJOCO_GL"):
        advice = " Unset MUJOCO_GL to have every backend tried."
    if uses_mujoco and sys.platform == "linux":
        advice += f" {_INSTALL_OPENGL}"
    raise InputError("\n  ".join([f"Cannot film {env.spec.id}.{advice}", *failures]))


def _backends() -> list[str | None]:
    if chosen := os.environ.get("MUJOCO_GL"):
        return [chosen]
    if sys.platform != "linux":
        return [None]
    return ["egl", "osmesa", "glfw"] if os.environ.get("DISPLAY") else ["egl", "osmesa"]


def _mujoco_model(env: gym.Env) -> Any:
    model = getattr(env.unwrapped, "model", None)
    return model if type(model).__name__ == "MjModel" else None


def _replay(spec: EnvSpec, seed: int, actions: Sequence[Any], video: Path) -> float:
    import imageio

    env = gym.make(spec, render_mode="rgb_array")
    if (model := _mujoco_model(env)) is not None:
        # Without a graphics card these three take most of the time.
        model.vis.quality.shadowsize = model.vis.quality.offsamples = 0
        model.mat_reflectance[:] = 0
    steps_a_second = env.metadata.get("render_fps") or _MAX_FPS
    stride = math.ceil(steps_a_second / _MAX_FPS)
    episode_return = 0.0
    env.reset(seed=seed)
    first_frame = env.render()
    with env, imageio.get_writer(video, fps=steps_a_second / stride, macro_block_size=2) as writer:
        write = cast(Any, writer).append_data  # imageio's releases type the writer differently
        write(first_frame)
        for step, action in enumerate(actions, start=1):
            _, reward, terminated, truncated, _ = env.step(action)
            episode_return += float(reward)
            if step % stride == 0 or terminated or truncated:
                write(env.render())
            if terminated or truncated:
                break
    return episode_return


def _serve(video: Path) -> None:
    try:
        spec, seed, actions = pickle.load(sys.stdin.buffer)
        video.with_suffix(".return").write_text(repr(_replay(spec, seed, actions, video)))
    except Exception as error:
        print(" ".join(f"{type(error).__name__}: {error}".split()), file=sys.stderr, flush=True)
        # A half-made OpenGL context would bury that line under errors from its destructor.
        os._exit(1)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
