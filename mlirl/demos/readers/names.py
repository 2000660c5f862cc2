"""The names under which people save each field, and which columns of a table of steps hold what."""

import fnmatch
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from mlirl._core.errors import InputError
from mlirl._io.tables import Table, natural_order, plain_name
from mlirl._io.tables.table import cell_text, first_named, is_number
from mlirl.demos.building import Meaning
from mlirl.demos.fields import END_FLAGS
from mlirl.demos.options import NAME_THEM, Reading, listing, parse


def _names(stems: str, endings: Iterable[str] = ("",)) -> tuple[str, ...]:
    return tuple(f"{stem}{ending}" for stem in stems.split() for ending in endings)


_ENDINGS = ("", "_id", "_ids", "_index", "_idx", "_number", "_num", "_no", "_name")
# Of several that a file has, the first counts. What lies under `next` is about the step, and so comes first.
_OBSERVATIONS = _names("observations observation obs states state ob obses obss")
_NEXT = [form.format(name) for name in _OBSERVATIONS for form in ("next_{}", "{}_next", "new_{}")]
_DONE = _names("next.done dones done is_done")
_NAMES = {
    "observations": _OBSERVATIONS,
    "actions": _names("actions action acts act acs ac controls control ctrl"),
    "rewards": _names("next.reward rewards reward rews rew"),
    "next_observations": (*_NEXT, "obs2"),
    "terminated": (
        *_names("next.terminated terminated terminations termination terminateds is_terminated"),
        *("terminals", "terminal", "is_terminal", *_DONE),
    ),
    "truncated": (
        *_names("next.truncated truncated truncations truncation truncateds is_truncated"),
        *("timeouts", "timeout", "TimeLimit.truncated"),
    ),
    "lengths": _names("lengths episode_lengths traj_lengths path_lengths ep_lens seq_lens"),
    "episode": (
        *_names("episode ep eps trajectory traj rollout demo demonstration run trial", _ENDINGS),
        "episodes",
    ),
    "agent": (
        *_names("agent track ped pedestrian person vehicle animal individual player", _ENDINGS),
        *_names("robot env worker subject participant", _ENDINGS),
    ),
    "step": (
        *_names("step timestep step_id step_index step_number t frame frame_index frame_id period"),
        *_names("timesteps time time_s timestamp timestamps timestamp_ms datetime date"),
    ),
    "starts": _names("episode_starts episode_start is_first firsts first is_init"),
    "last": _names("episode_terminals is_last episode_ends episode_end end_of_episode dones_float ends"),
    # The opposite of `terminated`.
    "continues": _names("not_dones not_done masks mask nonterminal non_terminal discounts discount"),
}
# As in the equations. They count only where nothing has a longer name, and the actions are there too.
_LETTERS = {
    "observations": ("s", "o", "x"),
    "actions": ("a", "u"),
    "rewards": ("r",),
    "next_observations": ("s_next", "next_s", "s2", "sp", "s_prime", "o2", "x_next"),
    "terminated": ("d",),
}
_POSITIONS = ("positions", "position", "pos", "xy", "coordinates", "coords", "points", "qpos")
_AFFIXES = re.compile(r"^(expert|all|demo|train)|(buffer|buf|list|history|traj|seq|data|array|memory)$")

Chosen = dict[str, list[str]]

# A table's columns: those of one value a row, and the stems of those that may be several.
_SINGLE = {
    "episode": (*_NAMES["episode"], "trip", "unit", "trip_id", "unit_id", "case_id"),
    "agent": (*_NAMES["agent"], "individual-local-identifier", "tag-local-identifier", "object_id", "mmsi"),
    "step": _NAMES["step"],
    "rewards": (*_NAMES["rewards"], "r"),
    **{field: _NAMES[field] for field in (*END_FLAGS, "starts")},
    "continues": _NAMES["continues"][:2],
}
_VECTORS = {
    "next_observations": (*_NEXT, "next_s", "s_next"),
    "observations": (*_NAMES["observations"], "s", "o"),
    "actions": (*_NAMES["actions"], "a", "u"),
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
_PICTURE = re.compile(r"image|pixel|rgb|depth|camera", re.IGNORECASE)


def find_keys(keys: Iterable[Any]) -> dict[str, Any]:
    """Which of `keys` holds each field."""
    return dict(_find_keys(tuple(keys)))


@lru_cache(maxsize=16)
def _find_keys(keys: tuple[Any, ...]) -> dict[str, Any]:
    by_name = {plain_name(key): key for key in keys}
    by_name = {_AFFIXES.sub("", name): key for name, key in by_name.items()} | by_name

    def matching(table: Mapping[str, tuple[str, ...]]) -> dict[str, Any]:
        plain = [(field, plain_name(name)) for field, names in table.items() for name in reversed(names)]
        return {field: by_name[name] for field, name in plain if name in by_name}

    found = matching(_NAMES)
    if done := matching({"last": _DONE}).items() - {("last", found.get("terminated"))}:
        found = dict(done) | found  # Beside a flag of termination, `done` is true at every end.
    if "observations" not in found:
        letters = matching(_LETTERS) | found
        if {"observations", "actions"} <= letters.keys() and "y" not in by_name:
            return letters
        found |= matching({"observations": _POSITIONS})
    return found


def trust(keys: Mapping[str, Any]) -> Meaning:
    """What the flags under these names mean."""
    terminated = plain_name(keys.get("terminated"))
    if len({"isfirst", "islast", "isterminal"} & set(map(plain_name, keys.values()))) > 1:
        return "rlds"
    if keys.get("terminated") == "next.done":  # LeRobot sets it wherever a take was stopped.
        return "absent"
    if "terminat" in terminated or ("last" in keys and "truncated" not in keys):
        return "given"
    # By Gym's old convention, `done` or `terminal` is also true at a time-out.
    return "done" if "done" in terminated else "terminal"


def names_fields(names: list[str], chosen: Chosen) -> bool:
    """Whether these could be the columns of a table of steps."""
    names = [name.strip() for name in names if name.strip()]
    wanted = [parse(choice)[0] for choices in chosen.values() for choice in choices]
    if named := [name for name in wanted if name and "*" not in name]:
        return bool(set(map(plain_name, named)) & set(map(plain_name, names)))
    return bool(position_columns(names) or _vector(names, _VECTORS["observations"] + _VECTORS["actions"], ""))


def is_header(cells: list[str], chosen: Chosen) -> bool:
    """A title or a line of export details such as "State, Ohio" may also have one field's name."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    is_detail = len(filled) == 2 and re.fullmatch(r"[-+\d.,: ]+", filled[-1])
    if len(filled) < 2 or is_detail or not names_fields(filled, chosen):
        return False
    singles = sum(bool(first_named(filled, names)) for names in _SINGLE.values())
    vectors = sum(len(_vector(filled, prefixes, "")) for prefixes in _VECTORS.values())
    # A row of group names, as in "observation,,,action", stands above the real header.
    is_full = len(filled) >= len(cells) - 2 + (not singles)
    return bool(chosen) or (is_full and singles + vectors + len(position_columns(filled)) > 1)


def position_columns(names: list[str]) -> list[str]:
    present = {plain_name(name): name for name in names}
    for place in _PLACES:
        if all(plain_name(axis) in present for axis in place[:2]):
            return [present[axis] for axis in map(plain_name, place) if axis in present]
    return [present[name] for name in _POSITIONS if name in present][:1]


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
        name = first_named(sorted(free(), key=str.islower), names)  # t before T
        return [name] if name else []

    for field, names in _SINGLE.items():
        columns.setdefault(field, first_of(names))
    if _LEROBOT[0] in free():
        columns.setdefault("observations", [name for name in _LEROBOT if name in free()])
    if "observations" in reading.columns:
        columns.setdefault("next_observations", [])
    for field, prefixes in _VECTORS.items():
        if field not in columns:
            unused = [name for name in free() if not _PICTURE.search(name)]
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
    rest = [name for name in names if not (_INDEX_NAME.fullmatch(plain_name(name)) or _PICTURE.search(name))]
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
