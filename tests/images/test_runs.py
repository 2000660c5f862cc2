"""Whole runs on images, and what they save."""

import json
import shutil
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.vec_env import DummyVecEnv

import mlirl
from mlirl import Demonstrations, InputError
from mlirl._io.archives import read_archive, write_archive
from mlirl.evaluation.pixels import dependence
from mlirl.images.fitting import encode_images
from mlirl.rewards import LearnedReward, VecLearnedReward
from mlirl.runs.recording import record_saved
from tests.images.scenes import RINK, demos_of, frame, rink, with_sensors
from tests.runs import toys
from tests.runs.commands import mlirl as command
from tests.test_saved_formats import SAMPLES

SAMPLE = SAMPLES / "images-v1"
STACK, PUSH = np.stack([frame((3, -2)), frame((3.5, -2))]), np.float32([0.5, -1])


def train(folder, env=rink, demos=None, **settings):
    """With the saved sample's encoder, unless another is named, since a fit takes most of a run's time."""
    settings = {"encoder": SAMPLE, "steps": 60} | settings
    return toys.train(folder, env, demos or demos_of(env()), **settings)


@pytest.fixture(scope="module")
def sample():
    return mlirl.open_run(SAMPLE)


def test_saved_files_of_these_versions_mean_what_they_did(sample, tmp_path):
    features = sample.reward().encoder(STACK)
    assert features == pytest.approx([3.5, -2, 0.5, 0], abs=0.05)
    arrays = np.load(SAMPLE / "policy.npz")
    hidden = (features - arrays["mean"]) / arrays["scale"]
    for index in range(3):
        hidden = (hidden.clip(min=0) if index else hidden) @ arrays[f"w{index}"] + arrays[f"b{index}"][0]
    assert sample.policy().predict(STACK, deterministic=True)[0] == pytest.approx(
        np.tanh(hidden[:2]), abs=1e-6
    )
    again = mlirl.evaluate(sample, folder=tmp_path, episodes=2, overrides={"watch.plots": False})
    assert again["returns"] == pytest.approx(sample.result["returns"], rel=1e-3)
    paid = sample.reward()(demos_of(rink()).episodes[0].observations[:-1], np.zeros((20, 2)))
    assert paid == pytest.approx(json.loads((SAMPLE / "paid.json").read_text()), abs=1e-4)


def test_the_command_line_stacks_fits_counts_the_steps_and_keeps_no_frames(tmp_path):
    demos_of(rink(1)).save(tmp_path / "demos.npz")
    given = f"env=gym env.id={RINK} demos.path=demos.npz images.stack=2 images.steps=80 hydra.run.dir=run"
    ending = command(tmp_path, f"train {given} {' '.join(toys.OVERRIDES)}")
    assert ending.status == 0, ending.err
    run = mlirl.open_run(tmp_path / "run")
    assert (run.result["env_steps"], len(run.result["features"])) == (120 + 80, 4)
    assert (run.folder / "checkpoint.final").stat().st_size < 20 * STACK.nbytes * 2
    recorded = record_saved(run.folder, RINK, episodes=1).episodes[0].observations
    assert (recorded.shape, recorded.dtype) == ((21, *STACK.shape), np.uint8)


def test_a_broken_run_resumes_to_the_unbroken_one(tmp_path):
    def stop(progress):
        if progress.steps >= 60:
            raise KeyboardInterrupt

    whole = train(tmp_path / "whole", steps=100)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "broken", steps=100, callbacks=stop, checkpoint_seconds=0)
    assert toys.outcome(mlirl.resume(tmp_path / "broken", env=rink)) == toys.outcome(whole)


def test_a_new_agent_learns_from_the_frozen_reward_on_frames_in_another_layout(sample, tmp_path):
    def other():
        return rink(convert=lambda picture: np.float32(picture.transpose(2, 0, 1) / 255))

    new = mlirl.retrain(
        sample, other, recipe=toys.tiny(), steps=60, folder=tmp_path, overrides={"watch.plots": False}
    )
    assert new.result["env_steps"] == 60 and "pay_share" in new.result["reward_check"]
    assert new.policy().predict(STACK)[0].shape == (2,)
    with pytest.raises(InputError, match=r"\(2, 24, 24, 3\), but Rink gives \(2, 20, 20, 3\)"):
        mlirl.retrain(
            sample, lambda: rink(convert=lambda picture: picture[:20, :20]), folder=tmp_path / "small"
        )


@pytest.mark.parametrize(
    "convert",
    [
        lambda stack: stack / 255,
        lambda stack: stack.transpose(0, 3, 1, 2),
        lambda stack: np.concatenate(stack, -1),
        lambda stack: stack.repeat(2, 1).repeat(2, 2),
        lambda stack: torch.tensor(stack),
    ],
)
def test_a_reward_converts_images_where_that_is_certain(sample, convert):
    reward = sample.reward()
    assert reward(convert(STACK), PUSH) == pytest.approx(reward(STACK, PUSH), abs=1e-4)
    assert reward(np.stack([convert(STACK)] * 3), [PUSH] * 3) == pytest.approx(
        [reward(STACK, PUSH)] * 3, abs=1e-4
    )


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (STACK[:, :20, :20], r"\(2, 20, 20, 3\)"),
        (STACK[..., 0], r"\(2, 24, 24\)"),
        (STACK[0], r"\(24, 24, 3\).*FrameStackObservation\(env, 2\)"),
        (STACK / 127.5 - 1.5, r"\(2, 24, 24, 3\) with values from -1.3"),
        (np.zeros(3), r"\(3,\)"),
    ],
)
def test_a_reward_refuses_other_images_with_both_shapes(sample, given, said):
    with pytest.raises(InputError, match=rf"shape \(2, 24, 24, 3\).*not of shape {said}"):
        sample.reward()(given, PUSH)


def features_of(sample, convert):
    demos = demos_of(rink())
    episodes = [replace(each, observations=convert(each.observations)) for each in demos.episodes]
    experiment = replace(sample.experiment, images=replace(sample.experiment.images, encoder=str(SAMPLE)))
    (encoded,) = encode_images(experiment, rink(), [replace(demos, episodes=episodes)]).recordings
    return np.stack([each.observations for each in encoded.episodes])


@pytest.mark.parametrize(
    "convert",
    [
        lambda rows: rows[:, -1],
        lambda rows: rows[:, -1].transpose(0, 3, 1, 2) / 255,
        lambda rows: rows[..., ::-1],
        lambda rows: np.pad(rows[:, -1], [(0, 0)] * 3 + [(0, 1)], constant_values=255),
        lambda rows: rows.reshape(len(rows), -1).astype(np.float32),
    ],
    ids=["single frames", "floats, channels first", "blue first", "with alpha", "flat"],
)
def test_recorded_images_are_converted_where_that_is_certain(sample, convert):
    assert features_of(sample, convert) == pytest.approx(features_of(sample, np.array), abs=1e-4)


@pytest.mark.parametrize(
    "convert", [lambda rows: rows[:, :, :20], lambda rows: rows[..., 0], lambda rows: rows[:, 0, 0, 0]]
)
def test_other_recorded_images_are_refused_with_both_shapes(sample, convert):
    shape = convert(STACK[None]).shape[1:]
    with pytest.raises(InputError) as refusal:
        features_of(sample, convert)
    assert str(shape) in str(refusal.value) and str(STACK.shape) in str(refusal.value)


@pytest.mark.parametrize(
    "part", [np.s_[:], np.s_[:, -1], np.s_[:, -1, ..., 0]], ids=["stacks", "colour", "grey"]
)
@pytest.mark.parametrize("scale", [np.uint8(1), 1 / 255])
def test_arrays_of_frames_are_read_by_step_or_by_episode(part, scale):
    episodes = demos_of(rink(), 2).episodes
    frames, actions = (
        [each.observations[part] * scale for each in episodes],
        [each.actions for each in episodes],
    )
    by_step = Demonstrations.from_arrays(np.concatenate(frames), np.concatenate(actions), lengths=[20, 20])
    for demos in (by_step, Demonstrations.from_arrays(np.stack(frames), np.stack(actions))):
        assert np.array_equal([each.observations for each in demos.episodes], frames)


def test_both_wrappers_pay_the_reward_of_the_frames(sample):
    reward, wrapped = sample.reward(), LearnedReward(rink(), SAMPLE)
    expected = reward(wrapped.reset(seed=1)[0], PUSH)
    many = VecLearnedReward(DummyVecEnv([rink]), reward)
    many.seed(1)
    many.reset()
    assert [wrapped.step(PUSH)[1], many.step(PUSH[None])[1][0]] == pytest.approx([expected] * 2, abs=1e-5)


def test_the_reward_depends_on_the_pixels_of_the_puck_alone(sample):
    stacks = [np.stack([frame((x, y))] * 2) for x, y in ((-6, 6), (6, 6), (6, -6))]
    reward = sample.reward()
    seen = np.stack([reward.encoder(stack) for stack in stacks])
    heat = dependence(reward, reward.encoder, (), stacks, seen, np.zeros((3, 2)))[0]
    assert heat[3:9, 3:9].min() > 0 and not heat[12:].any() and not heat[:, 12:].any()


class Halves(torch.nn.Module):
    """The mean of each frame's left and right half."""

    def __init__(self):
        super().__init__()
        self.grey = torch.nn.Conv2d(3, 1, 1, bias=False)
        torch.nn.init.constant_(self.grey.weight, 1 / 3)

    def forward(self, images):
        return torch.nn.functional.avg_pool2d(self.grey(images), (24, 12))


def halves(stack):
    before, now = (stack / 255).reshape(2, 24, 2, 36).mean((1, 3))
    return [*now, *(now - before)]


def test_your_own_module_reads_an_image_among_other_parts_of_a_file(tmp_path):
    episodes = demos_of(with_sensors()).episodes
    rows = {
        key: np.stack([each.observations[key] for each in episodes]) for key in ("camera", "goal", "gear")
    }
    torch.save(
        {
            "observations": {key: torch.tensor(part) for key, part in rows.items()},
            "actions": torch.zeros(4, 20, 2),
        },
        tmp_path / "demos.pt",
    )
    run = train(tmp_path / "run", with_sensors, tmp_path / "demos.pt", encoder=Halves())
    reward, observation = mlirl.load_reward(run.folder), {"camera": STACK, "goal": [1, -2], "gear": 1}
    expected = {"camera": halves(STACK), "goal": [1, -2], "gear": [0, 1]}
    features = np.concatenate([expected[key] for key in with_sensors().observation_space])
    assert reward.encoder(observation) == pytest.approx(features, abs=1e-5)
    assert reward.encoder(episodes[0].observations) == pytest.approx(
        run.demonstrations().episodes[0].observations
    )
    with pytest.raises(InputError, match=r"Linear must turn .*\(5, 6, 24, 24\).*\(5, 3, 24, 24\)"):
        train(tmp_path / "other", encoder=torch.nn.Linear(7, 2))


def test_a_saved_module_means_what_it_did():
    assert mlirl.load_reward(SAMPLE / "own-module-reward.npz").encoder(STACK) == pytest.approx(
        halves(STACK), abs=1e-5
    )


@pytest.mark.filterwarnings("ignore:The given buffer is not writable")
def test_an_exported_reward_takes_images(sample, tmp_path):
    sample.reward().export(tmp_path / "reward.pt2")
    exported = torch.export.load(tmp_path / "reward.pt2").module()
    stacks, pushes = np.float32([STACK, STACK[::-1], STACK]), np.stack([PUSH] * 3)
    paid = exported(torch.tensor(stacks), torch.tensor(pushes))
    assert paid.numpy() == pytest.approx(sample.reward()(stacks, pushes), abs=1e-4)


def test_cloning_needs_no_environment(tmp_path):
    run = toys.train(
        tmp_path, None, demos_of(rink(convert=lambda picture: picture[..., 1])), algo="bc", steps=20
    )
    assert run.policy().predict(STACK[..., 1])[0].shape == (2,) and run.result["env_steps"] == 0


def test_a_damaged_encoder_is_named(tmp_path):
    header, arrays = read_archive(shutil.copy(SAMPLE / "policy.npz", tmp_path), "policy", 3)
    write_archive(tmp_path / "policy.npz", "policy", 3, header, arrays | {"encoder.0.floor.0": np.zeros(5)})
    with pytest.raises(InputError, match=r"policy\.npz is damaged"):
        mlirl.load_policy(tmp_path)


def test_settings_for_images_are_refused_without_images(tmp_path):
    with pytest.raises(InputError, match="are for observations with images"):
        train(tmp_path, lambda: gym.make("Pendulum-v1"), toys.random_demos(gym.make("Pendulum-v1"), 1))
