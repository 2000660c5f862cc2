import random
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import mlirl
from mlirl import InputError
from mlirl.demos import convert, fit_to_env, load_demonstrations
from tests.demos.rollouts import assert_same, mixed
from tests.demos.writers import csv_rows


@pytest.fixture
def load(tmp_path):
    def load(rows, separator=",", encoding="utf-8", **options):
        text = rows if isinstance(rows, str) else "".join(separator.join(row) + "\r\n" for row in rows)
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return load_demonstrations(tmp_path / "a.csv", **options)

    return load


def test_a_german_spreadsheet_in_any_order_gives_the_clean_result(load):
    header, *rows = csv_rows(mixed())
    random.Random(0).shuffle(rows)
    rows = [[str(index), *(cell.replace(".", ",") for cell in row[::-1])] for index, row in enumerate(rows)]
    header = ["", *(name.replace("_", " ").title() for name in header[::-1])]
    assert_same(
        load([["Läufe vom Montag"], ["Run", "7"], [], header, *rows[:9], [], *rows[9:]], ";", "cp1252"),
        mixed(),
    )


def test_next_observation_columns_supply_the_last_observation(load):
    demos = load("episode,s0,s1,a,r,next_s0,next_s1,done\nA,0,1,.5,1,2,3,no\nA,2,3,.25,1,4,5,yes\n")
    np.testing.assert_array_equal(demos.episodes[0].observations, [[0, 1], [2, 3], [4, 5]])
    assert demos.episodes[0].terminated


def test_a_first_row_without_an_action_means_that_actions_lead_to_their_row(load):
    episode = load("episode,obs,action,reward\n1,.1,,0\n1,.2,3,7\n1,.3,4,8\n").episodes[0]
    assert (episode.actions.tolist(), episode.rewards.tolist(), len(episode.observations)) == (
        [3, 4],
        [7, 8],
        3,
    )


def test_flagged_rows_after_an_end_are_padding(load):
    demos = load("episode,obs,action,done\n1,.1,0,0\n1,.2,1,1\n1,.2,0,1\n1,.2,0,1\n2,.5,1,0\n")
    assert [(len(episode), episode.terminated) for episode in demos.episodes] == [(2, True), (1, False)]


def test_cells_may_hold_whole_vectors(load):
    episode = load('episode,state,action\n0,"[ 1.  -2.5\n 3e-1]",[0.5]\n0,"[4, 5, 6]",\n').episodes[0]
    assert (episode.observations.tolist(), episode.actions.tolist()) == ([[1, -2.5, 0.3], [4, 5, 6]], [[0.5]])


def test_observations_alone_have_one_step_fewer_than_rows(load):
    demos = load("episode,obs_0\n0,.1\n0,.2\n0,.4\n")
    assert (demos.steps, demos.has_actions) == (2, False)


def test_columns_with_other_names_are_chosen_by_option(load):
    text = "lap,x,v,torque,battery\n1,.1,.2,.5,99\n1,.3,.4,.6,98\n"
    with pytest.raises(InputError, match="mlirl demos convert"):
        load(text)
    episode = load(
        text, columns={"episode": "lap", "observations": ["v", "x"], "actions": "torque"}
    ).episodes[0]
    assert (episode.observations[0].tolist(), episode.actions.tolist()) == ([0.2, 0.1], [[0.5], [0.6]])


def test_unnamed_observations_are_the_other_numeric_columns_if_an_environment_confirms_them(load):
    demos = load(",episode,x,who,v,action\n0,1,-.5,Ann,-.02,1\n1,1,-.3,Ann,.04,0\n")
    assert demos.episodes[0].observations[0].tolist() == [-0.5, -0.02]
    car = gym.make("MountainCar-v0")
    assert fit_to_env(replace(demos, end_flags="exact"), car).assumed_columns == ()
    with pytest.raises(InputError, match=r"gives 2.*observations=\[x,v,battery\]"):
        fit_to_env(load("episode,x,v,battery,action\n1,-.5,0,99,1\n1,-.3,.04,98,0\n"), car)
    with pytest.raises(InputError, match="order, v, x, but then lie outside the bounds"):
        fit_to_env(load("episode,v,x,action\n1,0,-.5,1\n1,.04,-.3,0\n", ends="cut"), car)


def test_unnamed_observations_are_asked_for_where_there_is_no_environment(load, tmp_path):
    text = "episode,x,battery,action\n" + "".join(f"1,{n / 9},{99 - n},.5\n" for n in range(30))
    for use in (
        lambda demos: demos.save(tmp_path / "a.npz"),
        lambda demos: convert(demos, tmp_path / "a", to="minari"),
        lambda demos: mlirl.train(None, demos, algo="bc", folder=tmp_path / "run"),
        lambda demos: mlirl.train("tracks", demos, folder=tmp_path / "run"),
    ):
        with pytest.raises(InputError, match=r"demos.columns.observations=\[x,battery\]"):
            use(load(text))
    load(text, columns={"observations": "x"}).save(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.pop(4), r"row 5: episode 0 goes from step 2 \(row 4\) to 4"),
        (lambda rows: rows.insert(4, rows[3]), "row 5: step 2 of episode 0 is repeated from row 4"),
        (lambda rows: rows[3].__setitem__(6, ""), "row 4: action has no value"),
        (lambda rows: rows[3].__setitem__(2, "n/a"), "row 4: obs_0 is 'n/a'"),
        (lambda rows: rows[0].__setitem__(3, "other"), "none numbered 1"),
    ],
)
def test_a_fault_is_named_with_its_row(load, change, message):
    rows = csv_rows(mixed())
    change(rows)
    with pytest.raises(InputError, match=message):
        load(rows)


@pytest.mark.parametrize("label", ["<b>run a</b>", "**run a**", "\x1b[31mrun a\x1b[0m"])
@pytest.mark.parametrize("step", ["step", "note"])
def test_a_label_with_markup_does_not_split_its_episode(load, label, step):
    text = f"episode,{step},obs,action\n{label},0,.1,1\nrun a,1,.2,0\nrun a,2,.3,1\nrun b,0,.5,1\n"
    assert [len(episode) for episode in load(text).episodes] == [3, 1]


@pytest.mark.parametrize("slip", ["lfet", "LEFT"])
def test_a_slip_in_a_label_is_refused(load, slip):
    with pytest.raises(InputError, match=f"row 2: .*'{slip}'"):
        load(f"episode,step,obs,action\n{slip},0,.1,1\n" + "".join(f"left,{n},.2,0\n" for n in range(1, 6)))


def test_a_letter_that_could_be_observed_is_not_taken_for_a_field(load):
    with pytest.raises(InputError, match="whether r is the reward"):
        load("episode,r,theta,action\n0,1,2,.5\n0,2,3,.1\n")
    episode = load("episode,t,T,open,action\n0,0,22,True,.5\n0,1,21,False,.1\n").episodes[0]
    assert episode.observations[:2].tolist() == [[22, 1], [21, 0]]


def test_steps_that_repeat_are_not_joined_into_one_agents_episode(load):
    text = "step,who,obs,action\n" + "".join(f"{t},a,{t},1\n{t},b,{9 - t},0\n" for t in range(4))
    with pytest.raises(InputError, match=r"row 3: the step is repeated.*demos.columns.agent"):
        load(text)
    assert load(text, columns={"agent": "who"}).episodes[1].observations[:4, 0].tolist() == [9, 8, 7, 6]


def test_episodes_keep_the_order_of_their_file(load):
    demos = load("episode,obs,action\nmon,.1,1\nmon,.2,1\nfri,.3,0\nfri,.4,0\n")
    assert (demos.episode_names, demos.episodes[0].observations[0, 0]) == (("mon", "fri"), 0.1)


def test_a_spreadsheet_error_in_the_first_row_of_bare_numbers_is_no_comment(load):
    with pytest.raises(InputError, match="row 1"):
        load("#VALUE!,.2,.3\n.1,.2,.3\n.2,.3,.4\n")
