"""What the user said about a recording, and what the reading has to say in return."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mlirl._core.errors import InputError

log = logging.getLogger(__name__)

AXES = ("episode", "step", "value")
FIELDS = (
    *("episode", "agent", "step", "observations", "actions", "rewards", "next_observations"),
    *("terminated", "truncated"),
)
NAME_THEM = (
    "Name the parts with demos.columns.observations=[A,B] demos.columns.actions=C, with "
    "`mlirl demos convert --observation-columns A,B --action-columns C`, or with columns= in Python."
)
MOST_NAMED = 40

Choice = str | int | slice
Columns = Mapping[str, Choice | Sequence[Choice]]


@dataclass
class Reading:
    """One call of `load_demonstrations`. A folder's files share it, so that each thing is said once."""

    source: str
    columns: dict[str, list[str]] = field(default_factory=dict)
    axes: tuple[str, ...] | None = None
    time_limit: int | None = None
    shifted: bool | None = None
    decimal: str | None = None
    images: bool = False
    one_of_many: bool = False
    value_names: dict[str, list[str]] = field(default_factory=dict)  # of the numbers in a column of vectors
    ignored: dict[str, None] = field(default_factory=dict)
    said: set[str] = field(default_factory=set)

    def say(self, message: str, level: int = logging.INFO) -> None:
        if message not in self.said:
            self.said.add(message)
            log.log(level, message)

    def ignore(self, names: Iterable[Any]) -> None:
        self.ignored |= dict.fromkeys(name for name in map(str, names) if name)

    def name_ignored(self) -> None:
        if self.ignored:
            log.info(f"Not read from {self.source}: {listing(self.ignored)}.")


def listing(names: Iterable[str]) -> str:
    shown = [name[:60] if name.isprintable() else ascii(name[:60]) for name in names]
    return ", ".join(shown[:MOST_NAMED]) + f" and {len(shown) - MOST_NAMED} more" * (len(shown) > MOST_NAMED)


def chosen_columns(columns: Columns | None) -> dict[str, list[str]]:
    """Each field's choices as text, such as "obs/arm", "data[0:3]" or "0:3"."""
    if unknown := (columns or {}).keys() - FIELDS:
        raise InputError(f"There is no field {min(unknown)!r}. The fields are {', '.join(FIELDS)}.")

    def text(choice: Choice) -> str:
        if isinstance(choice, slice):
            return ":".join(
                "" if end is None else str(end) for end in (choice.start, choice.stop, choice.step)
            )
        return str(choice)

    return {
        name: [
            text(choice)
            for choice in ([given] if isinstance(given, Choice) else given)
            if str(choice).strip()
        ]
        for name, given in (columns or {}).items()
    }


def chosen_axes(axes: str | Sequence[str] | None) -> tuple[str, ...] | None:
    if not axes:
        return None
    names = tuple(name.strip() for name in (axes.split(",") if isinstance(axes, str) else axes))
    if "step" not in names or len(set(names) & set(AXES)) != len(names):
        raise InputError(f"The axes are {list(names)}, but must be {', '.join(AXES)}, in the file's order.")
    return names
