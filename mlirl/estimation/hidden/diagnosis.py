"""The source papers' conditions for identification, and how fast the first belief is forgotten."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mlirl.estimation.hidden.estimator import fit_hidden_state
from mlirl.estimation.hidden.filtering import ObservationLikelihood, joined
from mlirl.estimation.hidden.model import HiddenModel
from mlirl.estimation.hidden.result import HiddenFit

_RANK_TOLERANCE = 1e-7
_FORGOTTEN = 0.01


def _step_matrices(model: HiddenModel) -> np.ndarray:
    """The distinct matrices P(z', . | z, ., a) of the steps that can happen."""
    z, a, following = np.nonzero(model.transitions.any(axis=(1, 4)) & model.allowed[:, :, None])
    return np.unique(model.transitions[z, :, a, following], axis=0)


def contraction_coefficient(model: HiddenModel) -> float:
    """The eta of Theorem 4 in Chang, Garcia, Wang and Sun (2023), at the worst step.

    After M steps, beliefs that began anywhere are within eta^M of each other, in the distance
    1 - min over s of x(s) / x'(s). It is 1, which promises nothing, when some step can reach a state from
    one state and not from another.
    """
    worst = 0.0
    for matrix in _step_matrices(model):
        rows = matrix[matrix.any(axis=1)][:, matrix.any(axis=0)]
        updates = rows / rows.sum(axis=1, keepdims=True)
        worst = max(worst, 1 - (updates.min(axis=0) / updates.max(axis=0)).min())
    return float(worst)


def periods_to_forget(fit: HiddenFit) -> int | None:
    """The median over histories of the periods until all first beliefs lead to within 0.01 of one belief.

    This follows the observed histories, where the contraction coefficient bounds the worst. None if most
    histories end first.
    """
    histories = ObservationLikelihood(fit.specification.dynamics, fit.panel, "unknown")
    remembered, spell = ~histories.forgotten(joined(fit.tables), _FORGOTTEN), histories.filter.spell
    periods, lengths = np.bincount(spell, remembered), np.bincount(spell)
    median = np.quantile(np.where(periods < lengths, periods, np.inf)[lengths > 1], 0.5, method="lower")
    return max(int(median), 1) if np.isfinite(median) else None


@dataclass(frozen=True)
class Condition:
    name: str
    holds: bool
    detail: str


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """The first three conditions are the papers', and the last is a direct check at the estimate.

    The papers also take the number of hidden states and the discount as known; no fit can check that.
    """

    conditions: tuple[Condition, ...]
    contraction: float
    periods_to_forget: int | None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        lines = [f"{'yes' if check.holds else 'NO ':3}  {check.detail}" for check in self.conditions]
        periods = self.periods_to_forget
        speed = f"is forgotten in {periods} periods" if periods else "is never forgotten"
        lines.append(
            f"The contraction coefficient is {self.contraction:.4f}. "
            f"On the median history the first belief {speed}."
        )
        return "\n".join(lines)


def diagnose(fit: HiddenFit) -> Diagnosis:
    """Check the conditions of Theorems 2 to 4 in Chang, Garcia, Wang and Sun (2023) on a fitted model."""
    checks = (_states_differ(fit.model), _first_belief_known(fit), _reference_action(fit), _full_rank(fit))
    return Diagnosis(
        conditions=checks,
        contraction=contraction_coefficient(fit.model),
        periods_to_forget=periods_to_forget(fit),
    )


def _states_differ(model: HiddenModel) -> Condition:
    size = model.hidden_states
    matrices = _step_matrices(model)
    rank = np.linalg.matrix_rank(matrices, tol=_RANK_TOLERANCE).max()
    # The span of M_1 ... M_t 1 over all sequences of steps holds everything that observations can reveal.
    span = np.ones((size, 1))
    for _ in range(size):
        vectors, lengths, _ = np.linalg.svd(np.hstack([span, *(matrices @ span)]), full_matrices=False)
        span = vectors[:, lengths > _RANK_TOLERANCE * lengths[0]]
    if span.shape[1] < size:
        detail = f"Observations tell apart only {span.shape[1]} of the {size} hidden states. Use fewer."
    elif rank == 1 < size:
        detail = "Every step has rank one, so beliefs have no memory and the fully observed model will do."
    else:
        return Condition(
            "states_differ", True, "The dynamics are not of rank one, and every hidden state shows."
        )
    return Condition("states_differ", False, detail)


def _first_belief_known(fit: HiddenFit) -> Condition:
    details = {
        "known": "The first belief is known.",
        "shared": "The first belief is estimated, so identification rests on long histories.",
        "per_unit": "First beliefs are estimated by unit, which needs long histories or a burn-in.",
        "unknown": "The first belief is not known, so each history counts only once it is forgotten.",
    }
    mode = fit.details["first_belief"]
    return Condition("first_belief_known", mode == "known", details[mode])


def _reference_action(fit: HiddenFit) -> Condition:
    specification = fit.specification
    free = [name not in fit.options.fixed for name in specification.names]
    always_open = fit.model.allowed[: specification.listed_observations].all(axis=0)
    known = always_open & ~specification.features[..., free].any(axis=(0, 1, 3))
    if known.any():
        action = specification.actions[int(known.argmax())]
        return Condition("reference_action", True, f"The reward of action {action} is known.")
    detail = "No action has a known reward, so identification rests on the reward's functional form."
    return Condition("reference_action", False, detail)


def _full_rank(fit: HiddenFit) -> Condition:
    if fit.covariance_method == "none":
        fit = fit_hidden_state(fit.specification, fit.panel, replace(fit.options, standard_errors=None))
    if fit.unidentified:
        return Condition("full_rank", False, f"The likelihood is flat in {', '.join(fit.unidentified)}.")
    return Condition(
        "full_rank", True, "The information matrix has full rank: the estimate is locally unique."
    )
