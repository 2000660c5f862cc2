"""The terms that a recipe adds to every rule's objective. `recipe=paper` adds none."""

import numpy as np

from mlirl.irl.circumstances import SameCircumstances
from mlirl.irl.counterexamples import Order, Splices
from mlirl.irl.endings import Endings
from mlirl.irl.penalties import GradientPenalty, Saturation, SquarePenalty
from mlirl.irl.prior import Prior
from mlirl.irl.scales import InputScales
from mlirl.irl.terms import Term
from mlirl.rewards.network import RewardNetwork
from mlirl.settings import Recipe

LEAST_PENALTY_SHARE = 0.2


def aids(network: RewardNetwork, recipe: Recipe, rng: np.random.Generator) -> list[Term]:
    settings = recipe.reward
    terms: list[Term] = []
    if settings.inputs in ("pooled", "standardized"):
        # Whole rollouts come after the random steps, and begin their count anew each time.
        steps = 0 if recipe.rollouts else recipe.policy.random_steps
        terms.append(InputScales(network, settings.inputs, steps))
    if settings.splices:
        terms.append(Splices(network, settings.splices, rng))
    if settings.same_circumstances:
        terms.append(SameCircumstances(network))
    if settings.order:
        terms.append(Order(network, settings.order, rng))
    if settings.absorbing and settings.endings:
        terms.append(Endings(network, rng))
    if settings.closeness or settings.headway:
        terms.append(Prior(network, settings, rng))
    elif settings.square_penalty:
        terms.append(SquarePenalty(network, settings.square_penalty))
    if settings.saturation:
        terms.append(Saturation(network, settings.saturation, settings.fade))
    if settings.gradient_penalty:
        # Few inputs offer few chance differences between the samples, so their reward may be steeper.
        # Not if the expert hurries to an end: cliffs beside its path keep a new agent from finding that end.
        inputs = len(network.gates)
        steep = inputs <= settings.few_inputs and network.ending is None
        share = max(LEAST_PENALTY_SHARE, (inputs / settings.few_inputs) ** 2) if steep else 1
        terms.append(GradientPenalty(network, share * settings.gradient_penalty, settings.sparse, rng, steep))
    return terms
