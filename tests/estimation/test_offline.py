from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.panel_models import inventory, life_cycle
from mlirl._core.errors import InputError
from mlirl.estimation import ChoiceModel, OfflineModel, Panel, estimate, simulate_panel
from mlirl.tabular import MDP
from tests.estimation.models import choices, random_model


def test_the_estimate_approaches_the_known_dynamics_one_as_the_data_grow():
    model = random_model()
    panel, explorer = choices(model), model.mdp.allowed / model.mdp.allowed.sum(axis=1, keepdims=True)
    known = estimate(model, panel)

    def gap(units, seed):
        moves = simulate_panel(model.mdp, explorer, units=units, periods=50, seed=seed).moves()
        offline = estimate(OfflineModel(model, moves=moves), panel, method="ml_irl")
        return np.linalg.norm(offline.values - known.values)

    small, middle, large = (np.mean([gap(units, seed) for seed in range(1, 5)]) for units in (5, 200, 8000))
    assert small > 2 * middle > 4 * large
    assert large < 0.005


def test_the_true_transitions_are_never_read():
    model = random_model()
    panel, other = choices(model), replace(model, mdp=random_model(seed=5).mdp)
    assert estimate(OfflineModel(model), panel).parameters == estimate(OfflineModel(other), panel).parameters


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_transitions_are_frequencies_and_the_penalty_falls_with_the_count(layout):
    panel = Panel.from_arrays(unit=[0, 0], period=[0, 1], state=[1, 2], action=[0, 0])
    offline = OfflineModel(random_model(layout=layout), moves=([1, 1], [0, 0], [2, 5]), penalty=3)
    stage = offline.first_stage(panel)
    mdp = stage.model.mdp
    following = mdp.expect(np.eye(6))
    assert mdp.is_sparse == (layout == "sparse")
    assert_allclose(following[[1, 4], 0], [[0, 0, 2 / 3, 0, 0, 1 / 3]] * 2)
    assert following[4, 1, 4] == 1
    assert_allclose(mdp.rewards[:2], [[-3, -3, -np.inf], [-1.5, -3, -3]])
    assert stage.log_likelihood == pytest.approx(np.log(2 / 3))


def test_a_transition_outside_the_grid_is_named():
    model = random_model()
    with pytest.raises(InputError, match="transition 2, state 6 is outside the grid"):
        estimate(OfflineModel(model, moves=([0, 0], [0, 0], [1, 6])), choices(model))


def as_arrays(truth, frame, features):
    index = {state: at for at, state in enumerate(truth.states)}
    state = [index[row] for row in frame[truth.columns].itertuples(index=False, name=None)]
    table = np.array(
        [[features(*each, action) for action in truth.actions] for each in truth.states], dtype=float
    )
    staying = MDP(
        np.eye(len(index))[:, None].repeat(len(truth.actions), axis=1),
        np.where(truth.solved[2] > 0, 0, -np.inf),
    )
    model = ChoiceModel(mdp=staying, features=table, names=list(truth.parameters), gamma=truth.gamma)
    return OfflineModel(model), frame.assign(state=state, action=frame.action.map(truth.actions.index))


def test_a_life_whose_last_moves_are_never_seen_is_recovered_with_a_warning():
    life = life_cycle(6)
    fit = estimate(
        *as_arrays(
            life,
            life.simulate(3000, 6, 0),
            lambda _, worked, wage, a: np.array([1, worked, wage]) * (a == "work"),
        )
    )
    assert "life is assumed to end" in fit.warnings[0]
    assert (np.abs(fit.values - list(life.parameters.values())) < 3 * np.sqrt(np.diag(fit.covariance))).all()


def test_on_a_scale_an_unseen_pair_takes_the_steps_of_its_action():
    shop = inventory()
    frame = shop.simulate(50, 20, 0)
    model, frame = as_arrays(
        shop, frame[(frame.stock != 5) | (frame.action != 3)], lambda stock, a: [a > 0, stock, stock == 0]
    )
    fit = estimate(model, frame)
    assert "action 1 in state 5" in fit.details["unseen"]["guessed"]
    assert fit.model.mdp.expect(np.arange(13.0))[5, 1] == pytest.approx(5 + 3 - 1.5, abs=0.2)


def test_a_panel_that_may_stop_before_life_does_is_refused_until_the_end_is_stated():
    life = life_cycle(6)
    model, frame = as_arrays(
        life, life.simulate(500, 4, 0), lambda _, worked, wage, a: np.array([1, worked, wage]) * (a == "work")
    )
    last = sorted(set(frame.state[frame.period == frame.period.max()]))
    with pytest.raises(InputError, match=rf"ends=\[{','.join(map(str, last))}\]"):
        estimate(model, frame)
    assert estimate(replace(model, ends=last), frame).details["unseen"]["ended_count"] == 0
    with pytest.raises(InputError, match="a unit goes on from there"):
        estimate(replace(model, ends=[frame.state.iloc[0]]), frame)
