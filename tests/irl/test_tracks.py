import json

import numpy as np
import pandas as pd
import pytest
import torch

import mlirl
from benchmarks.tracks import GOAL, POND, scripted_tracks
from mlirl import Demonstrations, InputError, load_demonstrations
from mlirl.demos.tracks import Tracks, as_task
from tests.demos.rollouts import swings

QUICK = {
    "compute": mlirl.Compute(compile=False),
    "watch": mlirl.Watch(episodes=2, curve_points=0, plots=False, progress=False),
}
WALKS = scripted_tracks(0, 12)


def table(walks=WALKS):
    """As a tracker writes it: frame after frame, with everyone in sight."""
    parts = [
        pd.DataFrame({"frame": 10 * (3 * n + np.arange(len(w))), "id": n, "x": w[:, 0], "y": w[:, 1]})
        for n, w in enumerate(walks)
    ]
    return pd.concat(parts).sort_values(["frame", "id"], ignore_index=True)


def trajnet(path):
    rows = table().rename(columns={"frame": "f", "id": "p"}).to_dict("records")
    path.write_text("\n".join(map(json.dumps, [{"scene": {"id": 0}}, *({"track": row} for row in rows)])))


def movebank(path):
    names = {"id": "individual-local-identifier", "x": "location-long", "y": "location-lat"}
    rows = table().assign(
        timestamp=lambda rows: pd.Timestamp("2020-03-01") + pd.to_timedelta(rows.frame, "h")
    )
    rows.drop(columns="frame").rename(columns=names).to_csv(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: table().to_csv(path, index=False),
        lambda path: table().rename(columns={"id": "ped_id"}).to_parquet(path),
        lambda path: np.savetxt(path, table(), delimiter="\t"),
        lambda path: np.savetxt(path, table()[["id", "frame", "x", "y"]]),
        lambda path: path.write_text(json.dumps([walk.tolist() for walk in WALKS])),
        lambda path: path.write_text(json.dumps([{"x": list(w[:, 0]), "y": list(w[:, 1])} for w in WALKS])),
        trajnet,
        movebank,
    ],
    ids=["csv", "another label", "ETH", "id first", "lists", "series", "TrajNet", "Movebank"],
)
def test_files_of_tracks_give_one_episode_a_walker(tmp_path, write):
    write(tmp_path / "tracks")
    for episode, walk in zip(load_demonstrations(tmp_path / "tracks").episodes, WALKS, strict=True):
        np.testing.assert_allclose(episode.observations, walk)


def test_a_label_of_an_unknown_name_is_asked_for():
    rows = table().rename(columns={"id": "walker"})
    with pytest.raises(InputError, match=r"demos\.columns\.agent"):
        load_demonstrations(rows)
    assert len(load_demonstrations(rows, columns={"agent": "walker"})) == len(WALKS)


def test_a_short_gap_is_filled_and_a_long_one_cuts_the_track():
    times = np.array([0, 1, 2, 4, 5, 6, 7, 20, 21, 22])
    rows = pd.DataFrame({"time": times, "x": 2.0 * times, "y": np.where(times == 6, np.nan, 1.0)})
    assert [list(e.observations[:, 0]) for e in load_demonstrations(rows).episodes] == [
        list(range(0, 16, 2)),
        [40, 42, 44],
    ]


def test_the_moves_of_the_tracks_retrace_them_in_the_simulator():
    demos, kwargs = as_task(Demonstrations.from_arrays(WALKS))
    del kwargs["max_episode_steps"]
    ground, episode = Tracks(**kwargs), demos.episodes[0]
    ground.reset(options={"start": WALKS[0][0]})
    retraced = [ground.step(move)[0] for move in episode.actions]
    np.testing.assert_allclose(retraced[: len(WALKS[0]) - 1], WALKS[0][1:], atol=0.05)
    assert len(retraced) > len(WALKS[0]) and np.linalg.norm(retraced[-1] - GOAL) < 0.3


def test_wandering_tracks_have_no_destination():
    walks = list(np.random.default_rng(0).normal(size=(10, 80, 2)).cumsum(axis=1))
    assert as_task(Demonstrations.from_arrays(walks))[0].steps == 10 * 79


def test_the_reward_leads_round_the_pond_to_the_goal_and_is_mapped_in_the_files_units(tmp_path):
    degrees = [walk / 1e4 + [8.5, 47.3] for walk in WALKS]
    watch = mlirl.Watch(episodes=2, curve_points=0, progress=False)
    run = mlirl.train(None, load_demonstrations(table(degrees)), steps=1200, folder=tmp_path, watch=watch)
    saved = np.load(tmp_path / "reward_map.npz")
    row, column = np.unravel_index(saved["reward"].argmax(), saved["reward"].shape)
    np.testing.assert_allclose([saved["x"][column], saved["y"][row]], GOAL / 1e4 + [8.5, 47.3], atol=1e-4)
    assert (tmp_path / "reward_map.png").is_file() and run.result["return_mean"] is None
    pond, beside, goal = run.reward()(np.array([POND, [5, 7], GOAL]) / 1e4 + [8.5, 47.3])
    assert pond < beside < goal <= 0.01
    move = run.policy().predict((GOAL - [1, 0]) / 1e4 + [8.5, 47.3], deterministic=True)[0]
    assert move[0] > 0


def test_a_stopped_run_on_tracks_resumes_to_the_same_reward(tmp_path):
    tracks = Demonstrations.from_arrays(WALKS)
    whole = mlirl.train("tracks", tracks, steps=80, folder=tmp_path / "whole", **QUICK)

    def interrupt(progress):
        if progress.steps == 40:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mlirl.train("tracks", tracks, steps=80, folder=tmp_path / "cut", callbacks=interrupt, **QUICK)
    np.testing.assert_array_equal(mlirl.resume(tmp_path / "cut").reward()(WALKS[0]), whole.reward()(WALKS[0]))


@pytest.mark.parametrize(("width", "algo"), [(1, "grid_ml_irl"), (3, "ml_irl")])
def test_tracks_on_a_line_and_in_space_are_mapped_too(tmp_path, width, algo):
    tracks = Demonstrations.from_arrays([np.tile(walk, 2)[:, :width] for walk in WALKS])
    run = mlirl.train(
        None,
        tracks,
        algo="offline_ml_irl",
        steps=40,
        folder=tmp_path,
        overrides={"watch.plots": True},
        **QUICK,
    )
    assert run.experiment.algo.name == algo and np.load(tmp_path / "reward_map.npz")["reward"].ndim == min(
        width, 2
    )


@pytest.mark.parametrize(
    ("tracks", "message"), [([np.ones((9, 2))], "Nothing moves"), ([np.eye(9)], "9 numbers a row")]
)
def test_what_is_no_track_is_refused(tmp_path, tracks, message):
    with pytest.raises(InputError, match=message):
        mlirl.train("tracks", Demonstrations.from_arrays(tracks), folder=tmp_path)


def test_offline_learning_takes_the_demonstrations_as_its_logs(tmp_path, caplog):
    episodes = swings(50, 50)
    demos = Demonstrations.from_arrays(
        [each["obs"] for each in episodes], [each["acts"] for each in episodes]
    )
    run = mlirl.train(None, demos, algo="offline_ml_irl", steps=20, folder=tmp_path, **QUICK)
    assert (
        "from the demonstrations alone" in caplog.text
        and np.isfinite(run.reward()(episodes[0]["obs"], episodes[0]["acts"])).all()
    )


def test_an_own_module_is_refused_on_tracks_that_would_be_centred(tmp_path):
    far = Demonstrations.from_arrays([walk.astype(float) + np.array([5e5, 0]) for walk in WALKS])
    with pytest.raises(InputError, match=r"Subtract \((49999|50000)\d[.\d]*, 0\) from the positions"):
        mlirl.train("tracks", far, reward=torch.nn.Linear(2, 1), steps=20, folder=tmp_path, **QUICK)


def test_a_new_agent_on_tracks_also_begins_far_from_their_starts(tmp_path):
    run = mlirl.train("tracks", Demonstrations.from_arrays(WALKS), steps=20, folder=tmp_path, **QUICK)
    for learned, roams in ((run, False), (mlirl.retrain(run, steps=20), True)):
        ground = learned.make_env()
        assert (max(ground.reset(seed=seed)[0][0] for seed in range(30)) > POND[0]) == roams


def test_the_reward_check_judges_a_new_agent_on_tracks(tmp_path):
    tracks, short = Demonstrations.from_arrays(WALKS), {"env.sac_steps": 20}
    run = mlirl.train("tracks", tracks, steps=20, check=True, folder=tmp_path, overrides=short, **QUICK)
    assert run.result["reward_check"]["trusted"] is False  # Twenty steps teach nothing.
