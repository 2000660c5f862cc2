"""What a user's function sees of a run in progress, and what it may do to it."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from mlirl._core.errors import InputError
from mlirl.rewards import Reward
from mlirl.sac import Policy

if TYPE_CHECKING:
    from mlirl.irl.method import Method


class Progress:
    """Handed to each callback after every iteration. Looking at it changes nothing that is learned.

    Attributes:
        budget: The steps that the run was given.
        metrics: The latest figures, by their tags in curves.csv.
    """

    def __init__(self, method: "Method", budget: int) -> None:
        self._method, self.budget = method, budget
        self.metrics: dict[str, float] = {}
        self.logged: dict[str, float] = {}
        self.stopped = False

    @property
    def steps(self) -> int:
        """How much of the budget is spent."""
        return self._method.steps

    def policy(self) -> Policy:
        """A copy of the present policy."""
        return self._method.policy().copy()

    def reward(self) -> Reward | None:
        """A copy of the present estimate, if the rule learns one, before any final fit or shaping."""
        return self._method.reward()

    def log(self, tag: str, value: float) -> None:
        """Add a figure to the curves' next row. A tag without a slash goes under `user/`."""
        try:
            self.logged[tag if "/" in tag else f"user/{tag}"] = float(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"log takes a tag and one number, not {tag!r} and {value!r}.") from error

    def stop(self) -> None:
        """End the run after this iteration. It is saved and scored as usual."""
        self.stopped = True


Callback = Callable[[Progress], object]
