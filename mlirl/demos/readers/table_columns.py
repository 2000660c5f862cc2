"""Which columns of a table of steps hold what."""

import fnmatch
import re
from collections.abc import Sequence
from typing import Any

from mlirl._core.errors import InputError
from mlirl._io.tables import Table, natural_order, plain_name
from mlirl._io.tables.numbers import is_number
from mlirl._io.tables.table import cell_text
from mlirl.demos.fields import END_FLAGS
from mlirl.demos.options import NAME_THEM, Reading, listing, parse
from mlirl.demos.readers.names import NAMES, POSITIONS

Chosen = dict[str, list[str]]

_UNITS = ("run", "trial", "trip", "unit")
SINGLE = {
    "episode": (*NAMES["episode"], *_UNITS, *(f"{name}_id" for name in (*_UNITS, "case"))),
    "agent": (*NAMES["agent"], "individual-local-identifier", "tag-local-identifier", "object_id", "mmsi"),
    "step": NAMES["step"],
    "rewards": (*NAMES["rewards"], "r"),
    **{field: NAMES[field] for field in (*END_FLAGS, "starts")},
    "continues": NAMES["continues"][:2],
}
VECTORS = {
    "next_observations": (
        *(name for name in NAMES["next_observations"] if name != "obs2"),
        "next_s",
        "s_next",
    ),
    "observations": (*NAMES["observations"], "s", "o"),
    "actions": (*NAMES["actions"], "a", "u"),
}
_LEROBOT = ("observation.state", "observation.environment_state")
_AXES = (
    "{} pos_{} {}_pos position_{} {}_position {}_center center_{} local_{} {}_m {}_cm {}_px p{} centroid_{}"
)
_PLACES = (
    *(tuple(map(pattern.format, "xyz")) for pattern in _AXES.split()),
    *(("lon", "lat"), ("lng", "lat"), ("long", "lat"), ("longitude", "latitude")),
    *(("location-long", "location-lat"), ("easting", "northing"), ("utm-easting", "utm-northing")),
)
# Too short to mean anything, except beside positions.
_OF_TRACKS = {"agent": ("id", "p", "particle", "name"), "step": ("f",)}
_INDEX_NAME = re.compile(r"|unnamed\d*|index|idx|level0|row|rowid|id")
PICTURE = re.compile(r"image|pixel|rgb|depth|camera", re.IGNORECASE)


def names_fields(names: list[str], chosen: Chosen) -> bool:
    """Whether these could be the columns of a table of steps."""
    names = [name.strip() for name in names if name.strip()]
    wanted = [parse(choice)[0] for choices in chosen.values() for choice in choices]
    if named := [name for name in wanted if name and "*" not in name]:
        return bool(set(map(plain_name, named)) & set(map(plain_name, names)))
    return bool(position_columns(names) or _vector(names, VECTORS["observations"] + VECTORS["actions"], ""))


def is_header(cells: list[str], chosen: Chosen) -> bool:
    """A title or a line of export details such as "State, Ohio" may also have one field's name."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    is_detail = len(filled) == 2 and re.fullmatch(r"[-+\d.,: ]+", filled[-1])
    if len(filled) < 2 or is_detail or not names_fields(filled, chosen):
        return False
    plain = set(map(plain_name, filled))
    singles = sum(bool(plain & set(map(plain_name, names))) for names in SINGLE.values())
    vectors = sum(len(_vector(filled, prefixes, "")) for prefixes in VECTORS.values())
    # A row of group names, as in "observation,,,action", stands above the real header.
    is_full = len(filled) >= len(cells) - 2 + (not singles)
    return bool(chosen) or (is_full and singles + vectors + len(position_columns(filled)) > 1)


def position_columns(names: list[str]) -> list[str]:
    present = {plain_name(name): name for name in names}
    for place in _PLACES:
        if all(plain_name(axis) in present for axis in place[:2]):
            return [present[axis] for axis in map(plain_name, place) if axis in present]
    return [present[name] for name in POSITIONS if name in present][:1]


def assign_columns(table: Table, reading: Reading) -> tuple[Chosen, list[str]]:
    """The columns of each field that the table has, and those that are only assumed to be observations."""
    assumed: list[str] = []
    columns = {
        field: [name for choice in choices for name in _resolve(table, choice)]
        for field, choices in reading.columns.items()
    }

    def free() -> list[str]:
        return unused_columns(table, columns)

    def first_of(names: Sequence[str]) -> list[str]:
        present = {plain_name(name): name for name in sorted(free(), key=str.islower)}  # t before T
        return [present[name] for name in map(plain_name, names) if name in present][:1]

    for field, names in SINGLE.items():
        columns.setdefault(field, first_of(names))
    if _LEROBOT[0] in free():
        columns.setdefault("observations", [name for name in _LEROBOT if name in free()])
    if "observations" in reading.columns:
        columns.setdefault("next_observations", [])
    for field, prefixes in VECTORS.items():
        if field not in columns:
            unused = [name for name in free() if not PICTURE.search(name)]
            columns[field] = _vector(unused, prefixes, table.source)
    # Among unnamed observations, a lone "a" or "u" is as likely an acceleration or a speed.
    by_letter = {field for field in columns.keys() - reading.columns if [*map(len, columns[field])] == [1]}
    if "actions" in by_letter and not (columns["observations"] or columns["episode"]):
        columns["actions"] = []
    if not columns["actions"]:
        columns["observations"] = columns["observations"] or position_columns(free())
        for field, names in _OF_TRACKS.items():
            if field not in reading.columns and not columns[field]:
                columns[field] = first_of(names)
    elif not columns["observations"]:
        if "rewards" in by_letter:
            advice = "Give demos.columns.rewards=r, or demos.columns.rewards=[] if it is observed."
            raise InputError(f"{table.source} does not say whether r is the reward. {advice}")
        columns["observations"] = assumed = numeric_columns(table, free())
    if not columns["observations"]:
        raise InputError(
            f"{table.source} does not show which columns are observations and which actions. Its columns are "
            f"{listing(table.names)}. Call them obs_0, obs_1... and action_0... {NAME_THEM}"
        )
    return {field: names for field, names in columns.items() if names}, assumed


def named_part(table: Table, choice: str) -> tuple[str, slice | None]:
    """A column's name, and the range of its vectors that a choice such as obs[0:3] takes."""
    is_whole = choice in table and choice == table.names[table.position(choice)]
    return (choice, None) if is_whole else parse(choice)


def unused_columns(table: Table, columns: Chosen) -> list[str]:
    taken = {named_part(table, choice)[0] for choices in columns.values() for choice in choices}
    return [name for name in table.names if name not in taken]


def numeric_columns(table: Table, names: list[str]) -> list[str]:
    """Those that hold numbers, but for an index. A bad cell among them is refused when they are read."""
    rest = [name for name in names if not (_INDEX_NAME.fullmatch(plain_name(name)) or PICTURE.search(name))]
    return [name for name in rest if any(map(_is_numeric, table.cells(name)[:1000]))]


def _is_numeric(cell: Any) -> bool:
    text = cell_text(cell)
    return is_number(text) or bool(re.match(r"(array\(|tensor\()?[\[(]\W*\d|(?i:true|false)$", text))


def _resolve(table: Table, choice: str) -> list[str]:
    """A name, a pattern such as joint_*, or positions such as 0:3."""
    if choice in table.names:
        return [choice]
    name, places = parse(choice)
    if places and not name and (places.stop or 0) <= len(table.names):
        found = table.names[places]
    elif "*" in name:
        found = [each for each in table.names if fnmatch.fnmatch(each.casefold(), name.casefold())]
    else:
        same = [each for each in table.names if name and plain_name(each) == plain_name(name)][:1]
        found = [each + choice.strip()[len(name) :] for each in same]
    if not found:
        raise InputError(f"{table.source} has no column {choice!r}. Its columns are {listing(table.names)}.")
    return found


def _vector(names: list[str], prefixes: Sequence[str], source: str) -> list[str]:
    """Numbered columns (obs_0) by number, else one column (obs), else named ones (obs_x) as they stand."""
    for prefix in map(plain_name, prefixes):
        found = [(re.fullmatch(rf"{prefix}(\d+)", plain_name(name)), name) for name in names]
        numbered = sorted({(int(match[1]), name) for match, name in found if match})
        numbers = [number for number, _ in numbered]
        # Names such as obs_0_1 belong to a matrix, and their digits do not count up.
        if any(re.search(r"\d\D+\d", name) for _, name in numbered):
            return sorted((name for _, name in numbered), key=natural_order)
        if numbered:
            missing = set(range(1, min(numbers[-1], len(names) + 1))) - set(numbers)
            if missing and source:
                raise InputError(f"{source} has {numbered[-1][1]} but none numbered {min(missing)}. Add it.")
            return [name for _, name in numbered]
    for prefix in map(plain_name, prefixes):
        if exact := [name for name in names if plain_name(name) == prefix]:
            return exact[:1]
    for prefix in prefixes:
        start = re.compile(prefix.replace("_", r"[\W_]*") + r"[\W_]+\w", re.IGNORECASE)
        if len(prefix) > 2 and (named := [name for name in names if start.match(name)]):
            return named
    return []
