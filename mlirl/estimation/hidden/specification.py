"""What is to be estimated, and how: a family of dynamics, a reward linear in its parameters, and options."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from mlirl._core.declaring import at_least, setting, settings
from mlirl._core.errors import InputError
from mlirl.estimation.hidden.dynamics import Dynamics, KnownDynamics, Tables
from mlirl.estimation.hidden.model import HiddenModel
from mlirl.estimation.model import ChoiceModel
from mlirl.estimation.panel import Panel
from mlirl.estimation.panel_files import read_panel
from mlirl.estimation.settings import FitOptions, refuse_changed
from mlirl.settings.exact import HiddenSearch
from mlirl.tabular.checks import as_floats


@settings
class HiddenOptions(FitOptions, HiddenSearch):
    """How to fit a `Specification`. docs/hidden-states.md describes each option."""

    workers: int = setting(1, "Processes for bootstrap draws. Results do not depend on it.", at_least(1))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step_size is not None and self.optimizer != "gradient_ascent":
            raise InputError(
                "step_size applies only to optimizer=gradient_ascent. Set that, or leave it out."
            )
        if self.standard_errors in ("bhhh", "opg"):
            raise InputError("Two stages have no outer-product errors. Use hessian, sandwich or bootstrap.")
        unused = FitOptions(**{name: getattr(self, name) for name in _UNUSED})
        refuse_changed(unused, "", "A hidden state")


_UNUSED = ("objective", "gradients", "trajectories", "estimate_gamma", "types", "common")


@dataclass(frozen=True, eq=False)
class Specification:
    """The reward is r(z, s, a) = offset[z, s, a] + features[z, s, a] @ parameters.

    Attributes:
        features: indexed [z, s, a, k], or [s, a, k] if the observation does not matter.
        names: one for each of the k parameters.
        offset: the known part of the reward, [z, s, a] or [s, a]; -inf forbids an action.
        discount, temperature, horizon, terminal_rewards: known, and as in `HiddenModel`.
        first_belief: the default for `HiddenOptions.first_belief`.
        skip_first_period: leave each unit's first choice out of the likelihood, as Rust did.
        observed: the model with no hidden state to compare with, if not that of `fully_observed`.
    """

    dynamics: Dynamics
    features: np.ndarray
    names: Sequence[str]
    _: KW_ONLY
    discount: float
    offset: np.ndarray | float = 0.0
    temperature: float = 1.0
    horizon: int | None = None
    terminal_rewards: np.ndarray | None = None
    first_belief: object = "shared"
    skip_first_period: bool = False
    observed: "Specification | None" = None

    options_type: ClassVar[type] = HiddenOptions

    def __post_init__(self) -> None:
        shape = (self.dynamics.observations, self.dynamics.hidden_states, self.dynamics.actions)
        if not len(self.names) or len(set(self.names)) < len(self.names):
            raise InputError(f"Give each reward parameter a name of its own, not {list(self.names)}.")
        for name, full in (("features", (*shape, len(self.names))), ("offset", shape)):
            given = np.asarray(getattr(self, name), dtype=float)
            if given.shape not in (full, full[1:], ()):
                raise InputError(f"`{name}` has shape {given.shape}; this model needs {full} or {full[1:]}.")
            object.__setattr__(self, name, np.broadcast_to(given, full))
        for z, s, a, k in np.argwhere(~np.isfinite(self.features))[:1]:
            raise InputError(f"The feature of {self.names[k]} at z={z}, s={s}, a={a} is not a finite number.")
        object.__setattr__(self, "names", tuple(self.names))
        # Building a model now refuses a bad discount or offset before any fitting starts.
        self.model(self.dynamics.guess(np.random.default_rng(0)), np.zeros(len(self.names)))

    def rewards(self, parameters: np.ndarray) -> np.ndarray:
        return self.offset + self.features @ parameters

    def model(self, tables: Tables, parameters: np.ndarray) -> HiddenModel:
        return HiddenModel(
            self.dynamics.transitions(tables),
            self.rewards(parameters),
            discount=self.discount,
            temperature=self.temperature,
            horizon=self.horizon,
            terminal_rewards=self.terminal_rewards,
        )

    def fully_observed(self) -> "Specification":
        """The model of someone who takes the observation for the state, with a free P(z' | z, a).

        With as many observations as hidden states, observation i stands for state i. Otherwise the
        reward is averaged over the hidden states.
        """
        if self.observed is not None:
            return replace(self.observed, skip_first_period=self.skip_first_period)
        readings, terminal = self.dynamics.readings(), self.terminal_rewards

        def collapse(table: np.ndarray) -> np.ndarray:
            if readings.max() + 1 == self.dynamics.hidden_states:
                return table[np.arange(len(readings)), readings][:, None]
            return table.mean(axis=1, keepdims=True)

        return replace(
            self,
            dynamics=self.dynamics.fully_observed(),
            features=collapse(self.features),
            offset=collapse(np.asarray(self.offset)),
            terminal_rewards=None if terminal is None else collapse(np.asarray(terminal)),
            first_belief=(1.0,),
        )

    # A model that was built from a table has its own answers to the rest.

    from_table: ClassVar[bool] = False

    def panel(self, data: Any) -> Panel:
        """A `Panel`, a DataFrame or a file, whose states are the observations."""
        return data if isinstance(data, Panel) else read_panel(data)

    def for_data(self, data: Any) -> tuple["Specification", Panel]:
        """The model to fit to these data, and their panel."""
        return self, self.panel(data)

    def check_open(self, panel: Panel, rows: np.ndarray, fitted: np.ndarray) -> None:
        """Refuse a fit whose probabilities in these `rows` suggest that an action is not always open."""

    def as_the_data(self, frame: Any, time: np.ndarray) -> Any:
        """A DataFrame with the data's names for its columns. `time` counts from the earliest period."""
        return frame

    @property
    def actions(self) -> Sequence[Any]:
        """Each action's name."""
        return range(self.dynamics.actions)

    @property
    def listed_observations(self) -> int:
        """How many a table shows: all but a final one that was added."""
        return self.dynamics.observations

    def state_columns(self, observations: np.ndarray) -> Any:
        """Columns that name these observations."""
        return {"state": observations}

    def changed(
        self, *, transitions: Any = None, payoff: Any = None, available: Any = None
    ) -> "Specification":
        """With a known law [z, s, a, z', s'], a `payoff[z, s, a]` added, or the `available[z, a]` actions."""
        offset = np.asarray(self.offset)
        try:
            offset = offset if payoff is None else offset + as_floats(payoff, "payoff")
            if available is not None:
                offset = np.where(np.atleast_2d(available)[:, None], offset, -np.inf)
        except ValueError:
            raise InputError(
                f"payoff is indexed [z, s, a] and available [z, a], where z, s and a have the sizes "
                f"{offset.shape}. Leading axes may be left out."
            ) from None
        dynamics = self.dynamics if transitions is None else KnownDynamics(transitions)
        return replace(self, dynamics=dynamics, offset=offset)


def behind_observations(model: ChoiceModel, dynamics: Dynamics, **more: Any) -> Specification:
    """A fully observed model's reward and discount, with its states as the hidden ones."""
    known: dict[str, Any] = {"offset": model.mdp.rewards, "discount": model.gamma}
    return Specification(dynamics, model.features, model.names, **known, **more)
