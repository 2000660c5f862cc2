import json
import logging
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlirl import InputError, TrainingError
from mlirl.cli import evaluate, solve, train  # noqa: F401 (or each forked job would import solve)
from mlirl.cli.job import job_folder
from mlirl.cli.sweep import launch_jobs
from mlirl.training import driver  # noqa: F401 (and torch)
from mlirl.training.sweeps import folder_name, in_own_process

ROOT = Path(__file__).parents[2]
SOLVE = ["-m", "env=tabular", "env.path=m.npz", "algo=solve", "algo.plots=false", "hydra.sweep.dir=out"]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere jobs share a process")


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    """One state that pays 1 for ever, so its value is 1 / (1 - gamma). What a command sets is put back."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["mlirl"])
    for name in ("PYTHONPATH", "HYDRA_FULL_ERROR"):
        monkeypatch.setenv(name, os.environ.get(name, ""))
    for logger in (logging.getLogger(), logging.getLogger("mlirl")):
        for name in ("handlers", "propagate"):
            monkeypatch.setattr(logger, name, [] if name == "handlers" else logger.propagate)
    np.savez("m.npz", P=np.ones((1, 1, 1)), R=np.ones((1, 1)))
    handler, levels = signal.getsignal(signal.SIGTERM), (logging.root.level, logging.getLogger("mlirl").level)
    yield
    signal.signal(signal.SIGTERM, handler)
    logging.root.setLevel(levels[0])
    logging.getLogger("mlirl").setLevel(levels[1])


def values():
    return sorted(
        round(json.loads(file.read_text())["value"][0], 6) for file in Path().glob("out/*/result.json")
    )


def command(script, *arguments):
    return [sys.executable, ROOT / script, *arguments]


def run(script, *arguments):
    return subprocess.run(command(script, *arguments), capture_output=True, text=True, timeout=300)


@given(st.text(), st.text())
def test_a_folder_name_is_short_plain_and_its_own(first, second):
    names = [folder_name([f"demos.path={value}", "seed=1"]) for value in (first, second)]
    assert all(re.fullmatch(r"[a-z][\w.-]{8,150}", name, re.ASCII) for name in names)
    assert (names[0] == names[1]) == (first == second)


def test_a_folder_name_ignores_order_and_the_progress_bar():
    name = folder_name(["seed=1", "demos.path=../a/b.npz", "env=hopper"])
    assert name == folder_name(["env=hopper", "watch.progress=False", "++demos.path=../a/b.npz", "seed=1"])
    assert name.startswith("env-hopper_demos.path-b.npz_seed-1_")


def test_a_sweep_outlasts_a_failure_and_a_repeat_does_only_what_is_missing(capsys):
    with pytest.raises(InputError, match="1 of the sweep's jobs failed"):
        train.main([*SOLVE, "gamma=0.5,7,0.9"])
    assert values() == [2, 10]
    assert re.search(r"failed: .*gamma=7\n  .*discount", capsys.readouterr().err)
    kept, cut = sorted(Path().glob("out/*/result.json"))
    before = kept.read_bytes()
    cut.unlink()
    train.main([*SOLVE, "gamma=0.75,0.9,0.5"])
    assert "2 ran, 0 resumed, 1 skipped as finished, 0 failed" in capsys.readouterr().out
    assert (values(), kept.read_bytes()) == ([2, 4, 10], before)


def test_a_folder_that_holds_another_run_is_never_reused(capsys):
    with pytest.raises(InputError):
        train.main([*SOLVE, "gamma=0.5,0.9", "hydra.sweep.subdir=same"])
    assert "gamma was 0.5, not 0.9" in capsys.readouterr().err
    np.savez("m.npz", P=np.ones((1, 1, 1)), R=np.zeros((1, 1)))
    with pytest.raises(InputError):
        train.main([*SOLVE, "gamma=0.5", "hydra.sweep.subdir=same"])
    assert "SHA-256 of env.path" in capsys.readouterr().err
    Path("out/same/job.json").unlink()
    with pytest.raises(InputError):
        train.main([*SOLVE, "gamma=0.5", "hydra.sweep.subdir=same"])
    assert "no sweep started" in capsys.readouterr().err
    assert values() == [2]


@pytest.mark.parametrize("path", ["takes", "takes/*.npz"])
def test_a_job_is_not_called_finished_once_its_folder_or_pattern_holds_other_data(capsys, path):
    def job(_):
        (job_folder() / "result.json").write_text("{}")

    Path("takes").mkdir()
    Path("takes/a.npz").write_text("first")
    for _ in range(2):
        launch_jobs("train", job, [*SOLVE, f"demos.path={path}"])
    assert "1 skipped" in capsys.readouterr().out
    Path("takes/b.npz").write_text("second")
    with pytest.raises(InputError):
        launch_jobs("train", job, [*SOLVE, f"demos.path={path}"])
    assert "SHA-256 of demos.path" in capsys.readouterr().err


def test_a_job_is_not_called_finished_once_the_users_module_has_changed(capsys, monkeypatch, tmp_path):
    def job(_):
        (job_folder() / "result.json").write_text("{}")

    monkeypatch.syspath_prepend(tmp_path)
    Path("mine.py").write_text("DRAG = 1")
    launch_jobs("train", job, [*SOLVE, "env.id=mine:Boat-v0"])
    Path("mine.py").write_text("DRAG = 2")
    with pytest.raises(InputError):
        launch_jobs("train", job, [*SOLVE, "env.id=mine:Boat-v0"])
    assert "SHA-256 of env.id" in capsys.readouterr().err


def test_a_job_finished_under_the_first_format_is_still_skipped(capsys):
    folder = Path("out/env-tabular_algo-solve_gamma-0.5_algo.plots-False_env.path-m.npz_0b11534b")
    folder.mkdir(parents=True)
    (folder / "job.json").write_bytes((ROOT / "tests/samples/job-v1.json").read_bytes())
    (folder / "result.json").write_text("{}")
    train.main([*SOLVE, "gamma=0.5"])
    assert "0 ran, 0 resumed, 1 skipped" in capsys.readouterr().out


@linux_only
def test_a_job_that_is_killed_or_raises_ends_alone(capsys):
    def job(config):
        if config.gamma == 0.1:
            os.kill(os.getpid(), signal.SIGKILL)
        if config.gamma == 0.2:
            raise ZeroDivisionError("a bug")
        train.job(config)

    with pytest.raises(TrainingError, match="2 of the sweep's jobs failed"):
        launch_jobs("train", job, [*SOLVE, "gamma=0.1,0.2,0.5"])
    listed = capsys.readouterr().err
    assert "signal 9" in listed and "ZeroDivisionError: a bug" in listed
    assert "Traceback" in next(Path().glob("out/*0.2*/error.txt")).read_text()
    assert values() == [2]


@linux_only
def test_slurms_notice_reaches_submitit_only_after_the_job_has_saved():
    def work():
        signal.signal(signal.SIGTERM, lambda *_: (Path("saved").touch(), sys.exit(143)))
        time.sleep(0.3)
        os.kill(os.getppid(), signal.SIGUSR2)
        time.sleep(60)

    before = signal.signal(signal.SIGUSR2, lambda *_: sys.exit(f"requeued, saved: {Path('saved').exists()}"))
    try:
        with pytest.raises(SystemExit, match="requeued, saved: True"):
            in_own_process(work, None)
    finally:
        signal.signal(signal.SIGUSR2, before)


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launchers_workers_run_jobs_and_report_failures(launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.split('_')[0]}_launcher")
    process = run("train.py", *SOLVE, "gamma=7,0.5", f"hydra/launcher={launcher}")
    assert process.returncode == 2 and "Traceback" not in process.stderr
    assert "1 ran, 0 resumed, 0 skipped as finished, 1 failed" in process.stdout
    assert values() == [2]


def test_a_stopped_sweep_of_deep_runs_resumes(capfd):
    tiny = ["env=gym", "env.id=Pendulum-v1", "algo=expert", "steps=400", "compile=false", "algo.episodes=1"]
    tiny += ["algo.candidates=1", "algo.trial_episodes=1", "watch.episodes=1", "watch.curve_points=2"]
    tiny += ["recipe.policy.random_steps=20", "recipe.policy.width=8", "recipe.policy.batch_size=8"]
    sweep = ["-m", *tiny, "watch.plots=false", "seed=1", "hydra.sweep.dir=out"]
    with subprocess.Popen(command("train.py", *sweep), stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not list(Path().glob("out/*/checkpoint.npz")):
            time.sleep(0.01)
        process.terminate()
        assert "The sweep was stopped" in process.communicate()[1]
    train.main(sweep)
    out, err = capfd.readouterr()
    assert "Resuming at step" in err and "0 ran, 1 resumed" in out
    [folder] = Path().glob("out/*_seed-1_*")
    assert (folder / "result.json").is_file()


def test_evaluations_sweep_too(capsys):
    with pytest.raises(InputError, match="2 of the sweep's jobs failed"):
        evaluate.main(["-m", "run=a,b", "hydra.sweep.dir=scores"])
    assert capsys.readouterr().err.count("has no run.json") >= 2
