"""Rust's (1987) raw records of the Madison Metro bus fleet.

A file is one column of numbers: bus after bus, each with 11 header rows and then monthly odometer readings.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mlirl._core.errors import InputError
from mlirl._io.files import PathLike
from mlirl.estimation.basics import ragged
from mlirl.estimation.panel import UNKNOWN, Integers, Panel

GRID_MILES = 450_000
HEADER_ROWS = 11
REPLACEMENT_ODOMETER_ROWS = (5, 8)
# In the order of Rust's groups 1 to 8. His paper leaves the last file out.
ROWS_PER_BUS = {
    "g870": 36,
    "rt50": 60,
    "t8h203": 81,
    "a530875": 128,
    "a530874": 137,
    "a452374": 137,
    "a530872": 137,
    "a452372": 137,
    "d309": 110,
}
GROUP_FILES = {str(number): name for number, name in enumerate(list(ROWS_PER_BUS)[:8], start=1)}


def read_rust_buses(path: PathLike, *, groups: Sequence[int | str] = (4,), states: int = 90) -> Panel:
    """Read bus groups from the folder of Rust's `.asc` files, by the conventions that give his tables.

    The state is the miles since the last replacement, in bins of 450,000 / `states` miles.
    Action 1, a replacement, falls in the last month whose reading is below the replacement's odometer, and
    that month's increment is rounded up.

    Args:
        path: the folder, or one of its files, in which case `groups` is not used.
        groups: numbers from 1 to 8, or file names such as "d309".
    """
    if states < 2:
        raise InputError(f"The mileage grid needs at least 2 states, not {states}.")
    source = Path(path)
    files = [source] if source.is_file() else [_find(source, name) for name in _file_names(groups)]
    labels, histories = [], []
    for file in files:
        for bus in _read_buses(file):
            labels.append(str(int(bus[0])))
            histories.append(_history(bus, states, f"Bus {labels[-1]} in {file}"))
    state, action, increment = np.concatenate(histories, axis=1)
    unit, period = ragged(np.array([history.shape[1] for history in histories]))
    return Panel(unit, period, state, action, tuple(labels), increment)


def _file_names(groups: Sequence[int | str]) -> list[str]:
    names = [GROUP_FILES.get(str(group), str(group).lower()) for group in groups]
    for group, name in zip(groups, names, strict=True):
        if name not in ROWS_PER_BUS:
            raise InputError(f"There is no bus group {group}. Choose from 1 to 8, or d309.")
        if names.count(name) > 1:
            raise InputError(f"Bus group {group} is listed twice. List each group once.")
    if not names:
        raise InputError("No bus group was chosen. Choose from 1 to 8, as in env.groups=[4].")
    return names


def _find(folder: Path, name: str) -> Path:
    if not folder.is_dir():
        raise InputError(f"{folder} does not exist. Give the folder of Rust's .asc files, or a panel CSV.")
    for file in sorted(folder.iterdir()):
        if file.name.lower() == f"{name}.asc":
            return file
    raise InputError(f"{folder} has no {name}.asc. Give the folder of Rust's .asc files, or a panel CSV.")


def _read_buses(file: Path) -> NDArray[np.float64]:
    """One row a bus."""
    rows = ROWS_PER_BUS.get(file.stem.lower())
    if rows is None:
        raise InputError(f"{file} is not named as one of Rust's files: {', '.join(ROWS_PER_BUS)}.")
    # The files as Rust published them end with a DOS end-of-file mark.
    text = file.read_bytes().decode("utf-8-sig", errors="replace").replace("\x1a", "")
    numbers = []
    for number, line in enumerate(text.splitlines(), start=1):
        for word in line.split():
            if not (word.isascii() and word.isdigit()):
                raise InputError(f"Line {number} of {file} holds {word[:20]!r}, which is not a whole number.")
            numbers.append(float(word))
    if not numbers or len(numbers) % rows:
        raise InputError(
            f"{file} holds {len(numbers)} numbers, but each of its buses takes {rows}. Fetch the file again."
        )
    return np.reshape(numbers, (-1, rows))


def _history(bus: NDArray[np.float64], states: int, name: str) -> Integers:
    """The rows state, action and increment of one bus."""
    odometer = bus[HEADER_ROWS:]
    falls = np.flatnonzero(np.diff(odometer) < 0)
    if falls.size:
        raise InputError(f"{name} has an odometer that runs backward in period {falls[0] + 1}.")
    miles = odometer.copy()
    action = np.zeros(len(odometer), dtype=np.int64)
    for replaced_at in (bus[row] for row in REPLACEMENT_ODOMETER_ROWS if bus[row] > 0):
        months_before = np.count_nonzero(odometer < replaced_at)
        miles[months_before:] = odometer[months_before:] - replaced_at
        if months_before:
            action[months_before - 1] = 1
    if miles.max() >= GRID_MILES:
        raise InputError(
            f"{name} reaches {miles.max():,.0f} miles on one engine in period {miles.argmax()}, "
            f"outside the grid of {GRID_MILES:,}."
        )
    bins = miles * states / GRID_MILES
    state = np.maximum(np.ceil(bins) - 1, 0)  # A reading on an edge belongs to the bin below it.
    increment = np.where(action[:-1] == 1, np.ceil(bins[1:]), np.diff(state))
    return np.stack([state, action, np.append(increment, UNKNOWN)]).astype(np.int64)
