import ast
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.panel_models import Truth
from mlirl import InputError
from mlirl.estimation import ChoiceModel, OfflineModel, estimate, model_from_data, read_rust_buses
from mlirl.tabular import MDP

STATES = 60
MACHINES = Truth(
    ["wear"],
    [(wear,) for wear in range(STATES)],
    [0, 1],
    lambda wear, renew: -6.0 if renew else -0.02 * wear,
    lambda wear, renew: [
        ((min(wear * (not renew) + step, STATES - 1),), chance)
        for step, chance in enumerate((0.4, 0.55, 0.05))
    ],
    lambda wear: wear == 0,
    {"0:wear": -0.02, "1:Intercept": -6.0},
    {"utility": {0: "0 + wear", 1: "1"}},
    gamma=0.99,
)
YOUNG = MACHINES.simulate(3000, 12, 0)


def fitted(frame, **changes):
    model = model_from_data(frame, states=["wear"], gamma=MACHINES.gamma, **MACHINES.description, **changes)
    return estimate(model, frame)


def assert_recovers(fit):
    errors = fit.values - [MACHINES.parameters[name] for name in fit.parameters]
    assert (np.abs(errors) < 3 * np.sqrt(np.diag(fit.covariance))).all()


def test_a_column_that_may_pass_the_data_is_asked_about_and_either_answer_is_believed():
    with pytest.raises(InputError, match=f"wear is seen from 0 to {YOUNG.wear.max()}") as refusal:
        fitted(YOUNG)
    goes_on, stops = map(int, re.findall(r"levels={'wear': range\(0, (\d+)\)}", str(refusal.value)))
    assert_recovers(fitted(YOUNG, levels={"wear": range(goes_on)}))
    assert fitted(YOUNG, levels={"wear": range(stops)}).details["states"] == YOUNG.wear.max() + 1


def test_rusts_buses_reach_the_edge_of_their_data_without_being_refused(shared_data):
    buses = read_rust_buses(shared_data / "rust_bus", groups=[1, 2, 3])
    frame = pd.DataFrame({"unit": buses.unit, "period": buses.time, "x": buses.state, "action": buses.action})
    fit = estimate(model_from_data(frame, states=["x"], utility={0: "0 + x", 1: "1"}, gamma=0.9999), frame)
    assert max(fit.details["unseen"]["leaning"].values()) > 10
    assert fit.parameters["1:Intercept"] == pytest.approx(-11.727, abs=1.9)


def offline(numbers):
    """The machines, with `numbers[wear]` as the number of each state."""
    features = np.zeros((STATES, 2, 2))
    features[numbers, 0, 0], features[:, 1, 1] = np.arange(STATES), 1
    unread = MDP(np.eye(STATES)[:, None].repeat(2, axis=1), np.zeros((STATES, 2)))
    model = ChoiceModel(mdp=unread, features=features, names=list(MACHINES.parameters), gamma=MACHINES.gamma)
    return OfflineModel(model), YOUNG.assign(state=numbers[YOUNG.wear])


def test_moves_that_no_other_state_foretells_are_asked_for():
    assert_recovers(estimate(*offline(np.arange(STATES))))
    model, frame = offline(np.random.default_rng(0).permutation(STATES))
    with pytest.raises(InputError, match="number them along it") as refusal:
        estimate(model, frame)
    moves = ast.literal_eval(re.search(r"moves=(\(.*\))", str(refusal.value))[1])
    assert estimate(replace(model, moves=moves), frame).converged
