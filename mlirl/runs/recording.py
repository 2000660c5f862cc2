"""Record demonstrations from a policy on disk."""

from pathlib import Path
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._core.spaces import make_env, stacked
from mlirl._io.files import PathLike
from mlirl.demos import Demonstrations, record
from mlirl.demos.recording import SavedModel
from mlirl.runs.run import open_deep_run


def record_saved(
    source: PathLike,
    env: str | None = None,
    *,
    env_kwargs: dict[str, Any] | None = None,
    episodes: int = 5,
    seed: int = 0,
    deterministic: bool = True,
    trust_model: bool = False,
    vec_normalize: PathLike | None = None,
) -> Demonstrations:
    """Record from a run's folder, by default in its own environment, or from a Stable-Baselines3 model.

    Args:
        trust_model: Let a Stable-Baselines3 file run its code, without which it cannot be loaded.
        vec_normalize: The model's saved `VecNormalize`.
    """
    path = Path(source).expanduser()
    if path.is_dir():
        run = open_deep_run(path)
        policy = run.policy()
        policy.rng = np.random.default_rng(abs(seed))
        with make_env(env, env_kwargs) if env else run.make_env() as plain:
            made = stacked(plain, run.experiment.images.stack)
            policy.spaces.check_fits(made, "policy")
            return record(policy, made, episodes, seed, deterministic=deterministic)
    # Stable-Baselines3 adds the suffix when it saves.
    path = path if path.exists() else path.with_name(f"{path.name}.zip")
    if not path.exists():
        raise InputError(f"{source} does not exist. Name a run's folder or a Stable-Baselines3 model.")
    if not trust_model:
        raise InputError(
            f"Loading the Stable-Baselines3 model {path} runs code from the file. If you trust its source, "
            "add --trust-model."
        )
    if env is None:
        raise InputError("A Stable-Baselines3 model does not name its environment. Add --env ID.")
    with make_env(env, env_kwargs) as made:
        model = SavedModel(path, made, vec_normalize=vec_normalize, seed=seed)
        recorded = record(model, made, episodes, seed, deterministic=deterministic)
    return recorded
