"""How episodes ended: the format says first, then the environment, and otherwise the user is asked."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from mlirl import InputError
from mlirl.demos import Demonstrations, fit_to_env, load_demonstrations
from tests.demos.rollouts import flat, last_step, mixed, rollouts, swings

TRUTH = [episode["terminated"] for episode in mixed()]
TAKES = [{"obs": each["obs"], "actions": each["acts"]} for each in mixed()]


def ends(demos, env=None):
    return [episode.terminated for episode in (fit_to_env(demos, env) if env else demos).episodes]


def pole(limit=20):
    return gym.make("CartPole-v1", max_episode_steps=limit)


def test_unflagged_early_ends_are_asked_about_and_each_answer_is_believed():
    with pytest.raises(InputError, match=r"why 4 of its 6 episodes.*demos.ends=early.*demos.ends=cut"):
        ends(load_demonstrations(TAKES), pole())
    with pytest.raises(InputError, match=r"demos.ends=terminal"):
        ends(load_demonstrations(TAKES), pole(500))
    for answer, expected in (("early", TRUTH), ("cut", [False] * 6), ("terminal", [True] * 6)):
        assert ends(load_demonstrations(load_demonstrations(TAKES), ends=answer), pole()) == expected


@pytest.mark.parametrize("flag", [None, "done", "next.done"])
def test_takes_of_a_task_that_never_terminates_were_stopped(flag):
    takes = [{"obs": each["obs"], "actions": each["acts"]} for each in swings(30, 45)]
    takes = [each | {flag: last_step({"acts": each["actions"]})} if flag else each for each in takes]
    assert ends(load_demonstrations(takes), gym.make("Pendulum-v1")) == [False, False]


def flagged(episodes, name):
    return [{"obs": each["obs"], "actions": each["acts"], name: last_step(each)} for each in episodes]


def test_a_lone_done_on_every_last_row_is_asked_about_and_each_answer_is_believed(tmp_path):
    takes = flagged(rollouts(), "done")
    load_demonstrations(takes).save(tmp_path / "a.npz")
    for source in (takes, tmp_path / "a.npz"):
        with pytest.raises(InputError, match=r"every episode.*ends=terminal.*ends=cut"):
            ends(load_demonstrations(source), pole(500))
        assert ends(load_demonstrations(source, ends="terminal"), pole(500)) == [True] * 4
        assert ends(load_demonstrations(source, ends="cut"), pole(500)) == [False] * 4
    assert ends(load_demonstrations(takes, columns={"terminated": "done"}), pole(500)) == [True] * 4
    assert ends(load_demonstrations(flagged(rollouts(), "terminal")), pole(500)) == [True] * 4


def test_flags_at_a_shared_length_that_is_not_the_environments_limit_are_asked_about():
    demos = load_demonstrations(flagged(mixed() * 2, "terminal"))
    with pytest.raises(InputError, match=r"demos.time_limit=20"):
        ends(demos, pole(500))
    assert ends(load_demonstrations(demos, time_limit=20), pole(500)) == ends(demos, pole()) == TRUTH * 2


@pytest.mark.parametrize("name", ["terminals", "dones"])
def test_episodes_of_one_length_that_all_terminate_are_believed_beside_a_column_of_time_outs(name):
    takes = [each | {"timeouts": np.zeros_like(each[name])} for each in flagged(rollouts()[:1] * 5, name)]
    assert ends(load_demonstrations(load_demonstrations(takes)), pole(500)) == [True] * 5


def test_a_table_of_transitions_says_which_episodes_that_are_done_terminated():
    takes = flagged([{"obs": [0, 1, 5], "acts": [2, 1]}, {"obs": [0, 4, 8, 9], "acts": [1, 1, 2]}], "done")
    assert ends(load_demonstrations(takes), gym.make("FrozenLake-v1")) == [True, False]


def test_lerobots_done_marks_only_the_last_frame_unless_the_user_names_it():
    arrays = flat(mixed())
    frame = pd.DataFrame({"observation.state": list(arrays["observations"]), "action": arrays["actions"]})
    frame["next.done"] = arrays["terminals"] | arrays["timeouts"]
    with pytest.raises(InputError, match=r"demos\.ends"):
        ends(load_demonstrations(frame), pole())
    assert ends(load_demonstrations(frame, columns={"terminated": "next.done"}), pole()) == TRUTH


def test_a_table_of_transitions_says_which_unflagged_episodes_terminated():
    demos = Demonstrations.from_arrays([[0, 1, 5], [0, 4, 8, 9]], [[2, 1], [1, 1, 2]])
    assert ends(demos, gym.make("FrozenLake-v1")) == [True, False]


def test_done_beside_a_time_out_is_a_time_out_but_terminated_beside_one_is_not():
    arrays = flat(mixed())
    ended = arrays.pop("terminals") | arrays["timeouts"]
    assert ends(load_demonstrations(arrays | {"dones": ended}), pole(500)) == TRUTH
    assert ends(load_demonstrations(arrays | {"terminated": ended}), pole()) == [True] * 6


def test_flags_under_next_or_in_infos_count():
    arrays = flat(mixed())
    rows = {"observation": arrays["observations"], "action": arrays["actions"]}
    ended = arrays["terminals"] | arrays["timeouts"]
    after = {"done": ended, "terminated": arrays["terminals"]}
    assert ends(load_demonstrations(rows | {"terminated": 0 * ended, "next": after})) == TRUTH
    infos = [{"TimeLimit.truncated": True} if cut else {} for cut in arrays["timeouts"]]
    assert ends(load_demonstrations(rows | {"done": ended, "infos": infos})) == TRUTH


def test_under_rlds_the_last_row_is_the_last_observation():
    def steps(each):
        last = np.arange(len(each["obs"])) == len(each["acts"])
        flags = {"is_first": np.roll(last, 1), "is_last": last, "is_terminal": last & each["terminated"]}
        return {"observation": each["obs"], "action": np.append(each["acts"], 0), **flags}

    entries = list(map(steps, mixed()))
    for content in (entries, {key: np.concatenate([each[key] for each in entries]) for key in entries[0]}):
        demos = load_demonstrations(content)
        assert ends(demos) == TRUTH
        for read, written in zip(demos.episodes, mixed(), strict=True):
            np.testing.assert_array_equal(read.observations, written["obs"])
            np.testing.assert_array_equal(read.actions, written["acts"])


def test_saying_that_rows_were_cut_does_not_glue_them():
    arrays = flat(rollouts("Pendulum-v1", 3))
    demos = load_demonstrations(
        {"obs": arrays["observations"].round(), "actions": arrays["actions"]}, ends="cut"
    )
    assert fit_to_env(demos, gym.make("Pendulum-v1")).lengths.tolist() == [199] * 3


def vector_log(env_id, copies, mode):
    envs = gym.make_vec(env_id, copies, "sync", vector_kwargs={"autoreset_mode": mode})
    envs.action_space.seed(0)
    state, rows = envs.reset(seed=0)[0], []
    for _ in range(450):
        action = envs.action_space.sample()
        following, *outcome, _ = envs.step(action)
        rows.append((state, action, *outcome))
        state = following
    names = ("observations", "actions", "rewards", "terminations", "truncations")
    return dict(zip(names, map(np.squeeze, zip(*rows, strict=True)), strict=True))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(("env_id", "copies"), [("FrozenLake-v1", 1), ("FrozenLake-v1", 3), ("Taxi-v4", 2)])
def test_a_vector_log_of_discrete_states_holds_only_possible_moves(env_id, copies, mode):
    table, demos = gym.make(env_id).unwrapped.P, load_demonstrations(vector_log(env_id, copies, mode))
    assert demos.steps > 350 * copies
    for each in demos.episodes:
        states = each.observations[: None if each.last_observation_known else -1]
        for before, action, after in zip(states, each.actions, states[1:], strict=False):
            assert after in [outcome[1] for outcome in table[before][action]]


def test_a_vector_log_that_does_not_show_its_resets_is_asked_about():
    log = vector_log("Taxi-v4", 2, "NextStep")
    del log["rewards"]
    with pytest.raises(InputError, match=r"autoreset=next_step.*same_step.*flag_first"):
        load_demonstrations(log)
    assert load_demonstrations(log, autoreset="next_step").lengths.tolist() == [200, 200, 48] * 2


def test_infos_with_one_more_from_the_reset_are_left_alone():
    takes = [
        take | {"done": last_step(each), "infos": [{}] * len(each["obs"])}
        for take, each in zip(TAKES, mixed(), strict=True)
    ]
    assert ends(load_demonstrations(takes), pole()) == TRUTH
