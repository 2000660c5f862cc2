"""Copies of an environment in other processes, on Gymnasium's `AsyncVectorEnv`.

A call runs a job of many steps in each copy, so no copy waits for another's step or reset.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from tempfile import NamedTemporaryFile
from typing import Any

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

from mlirl._core.errors import TrainingError, cause

# A forked process knows the environments that a script or a notebook has registered. Only Linux forks safely.
FORKS = sys.platform == "linux"
CLOSING_SECONDS = 5


class Counted(gym.Wrapper):
    """Adds its steps to `count`, an array of one number, which another process may be watching."""

    def __init__(self, env: gym.Env, count: np.ndarray) -> None:
        super().__init__(env)
        self.count = count

    def step(self, action: Any) -> Any:
        self.count += 1
        return self.env.step(action)


class Worker(gym.Env):
    """What a job gets: its copy's `index` and `env`, and a dict that is `kept` for the next job."""

    observation_space = action_space = gym.spaces.Discrete(1)

    def __init__(self, make_env: Callable[[], gym.Env], index: int, counts_file: str) -> None:
        self.index, self.kept, self._make_env = index, dict[str, Any](), make_env
        self._count = np.asarray(np.memmap(counts_file, np.int64))[index : index + 1]

    @cached_property
    def env(self) -> gym.Env:
        # The first job builds it, so that a failure or a hang in building is named like any other.
        threadpool_limits(1)
        return Counted(self._make_env(), self._count)

    def serve_parent(self) -> None:
        """Ctrl-C and a scheduler signal every process, but the checkpoint still needs the copies."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)

        def end_with_parent() -> None:  # An orphan would keep the lock of the run's folder.
            if parent := multiprocessing.parent_process():
                parent.join()
                os._exit(1)

        threading.Thread(target=end_with_parent, daemon=True).start()

    def do(self, job: Callable[..., Any], *arguments: Any) -> tuple[Any, str | None]:
        try:
            return job(self, *arguments), None
        except Exception as error:  # A user's own environment can fail in any way.
            return None, cause(error)

    def close(self) -> None:
        if "env" in vars(self):
            self.env.close()


class Workers:
    """A copy that fails, dies, or takes no step for `timeout` seconds is named in a TrainingError."""

    def __init__(self, make_env: Callable[[], gym.Env], count: int, timeout: float) -> None:
        if multiprocessing.current_process().daemon:
            raise TrainingError("A daemonic process, as in a Pool, cannot start workers. Give n_envs=1.")
        self.count, self.timeout = count, timeout
        self._lost: TrainingError | None = None
        with NamedTemporaryFile() as file:
            self._counts = np.memmap(file.name, np.int64, "w+", shape=count)
            self._envs = gym.vector.AsyncVectorEnv(
                [partial(Worker, make_env, index, file.name) for index in range(count)],
                shared_memory=False,
                context="fork" if FORKS else "spawn",
                daemon=False,  # An environment may start processes of its own.
            )
        self._envs.call("serve_parent")

    def start(self, job: Callable[..., Any], *arguments: Any) -> None:
        """Call `job(worker, *arguments)` in every copy, and return at once."""
        if self._lost:
            raise self._lost
        try:
            self._envs.call_async("do", job, *arguments)
        except ConnectionError as error:
            raise self._death() from error

    def results(self) -> list[Any]:
        """Wait for what the started job returns in each copy."""
        for index in range(self.count):
            self._wait_for(index)
        try:
            outcomes = self._envs.call_wait()
        except (EOFError, ConnectionError) as error:
            raise self._death() from error
        for index, (_, failure) in enumerate(outcomes):
            if failure:
                raise self._error(index, f"failed: {failure}. With n_envs=1 you get the traceback")
        return [result for result, _ in outcomes]

    def run(self, job: Callable[..., Any], *arguments: Any) -> list[Any]:
        self.start(job, *arguments)
        return self.results()

    def _wait_for(self, index: int) -> None:
        count, pause, silent = self._counts[index], min(1.0, self.timeout), 0.0
        while not self._envs.parent_pipes[index].poll(pause):
            if not self._envs.processes[index].is_alive():
                raise self._death()
            # Pauses are added up, because the clock also runs while the whole job is suspended.
            count, silent = self._counts[index], (silent + pause) * (count == self._counts[index])
            if silent >= self.timeout:
                advice = "If it is only slow, give a new run a higher worker_timeout"
                self._lost = self._error(index, f"hangs: no step for {self.timeout:g} seconds. {advice}")
                raise self._lost

    def _death(self) -> TrainingError:
        # A dying process closes its pipe a moment before it has an exit code.
        while not (dead := [i for i, process in enumerate(self._envs.processes) if not process.is_alive()]):
            time.sleep(0.01)
        code = self._envs.processes[dead[0]].exitcode or 0
        how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        self._lost = self._error(dead[0], f"died ({how})")
        return self._lost

    def _error(self, index: int, what: str) -> TrainingError:
        process = self._envs.processes[index].pid
        return TrainingError(f"Worker {index + 1} of {self.count} (process {process}) {what}.")

    def close(self) -> None:
        """Let each copy close its environment if it can, and leave no process behind."""
        envs, deadline = self._envs, time.monotonic() + CLOSING_SECONDS
        for pipe in envs.parent_pipes:
            with suppress(OSError):
                pipe.send(("close", None))
        for pipe, process in zip(envs.parent_pipes, envs.processes, strict=True):
            process.join(max(0, deadline - time.monotonic()))
            process.kill()
            process.join()
            pipe.close()
        envs.closed = True  # Its own `close` would wait for ever for a copy that hangs.
