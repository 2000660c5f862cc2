"""The SAC update as a C++ kernel."""

import ctypes
from collections.abc import Sequence

import numpy as np

from mlirl._core.spaces import Spaces
from mlirl.sac.kernels.build import addresses, build, processor_flags, workspace
from mlirl.sac.policy import BARRIER, LOG_STD_MAX, LOG_STD_MIN
from mlirl.sac.update import METRICS, SacState
from mlirl.settings import PolicySettings


def _table(column: np.ndarray, features: int) -> np.ndarray:
    """(rows, features) with each row in one piece, which a replay's columns are without a copy."""
    table = np.asarray(column, np.float32).reshape(-1, features)
    return table if features == 1 or table.strides[1] == table.itemsize else np.ascontiguousarray(table)


class SacKernel:
    def __init__(self, kernel: ctypes.CDLL, spaces: Spaces, policy_delay: int) -> None:
        self._kernel, self._workspace = kernel, workspace(kernel)
        seen, done = spaces.observation_size, spaces.action_size
        self._features = (seen, done, seen, 1, 1, 1, done, done, 4 + policy_delay, seen, seen)

    @classmethod
    def of(cls, spaces: Spaces, settings: PolicySettings, bf16: bool, **loss: float) -> "SacKernel | None":
        """`loss` holds the definitions that choose another loss for the critics, as sac.cpp lists them."""
        policy: dict[str, float | str] = {"LOG_STD_MIN": LOG_STD_MIN, "LOG_STD_MAX": LOG_STD_MAX}
        if spaces.discrete:
            policy = {"GROUPS": ",".join(map(str, spaces.action_groups)), "BARRIER": BARRIER}
        kernel = build(
            "sac.cpp",
            processor_flags(),
            OBSERVATIONS=spaces.observation_size,
            ACTIONS=spaces.action_size,
            WIDTH=settings.width,
            BATCH=settings.batch_size,
            POLICY_DELAY=settings.policy_delay,
            NORMALIZE=int(settings.normalize),
            PESSIMISM=float(settings.pessimism),
            BF16=int(bf16),
            **policy,
            **loss,
        )
        return cls(kernel, spaces, settings.policy_delay) if kernel else None

    def __call__(self, state: SacState, columns: Sequence[np.ndarray]) -> list[float]:
        """`columns` are a Batch's fields, the actor's noise and the rates, with a leading axis of calls.

        The observations come as they were seen, and their mean and scale are the last two.
        """
        tables = [_table(column, size) for column, size in zip(columns, self._features, strict=True)]
        rows = np.array(
            [(table.ctypes.data, table.strides[0] // table.itemsize) for table in tables], np.intp
        )
        metrics = np.zeros(len(METRICS), np.float32)
        self._kernel.train(
            self._workspace.ctypes,
            addresses(tensor.numpy() for tensor in state.tensors().values()),
            rows.ctypes,
            ctypes.c_long(len(columns[0])),
            metrics.ctypes,
        )
        return metrics.tolist()
