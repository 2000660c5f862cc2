"""The one path from fields to episodes: turn the axes, lay out the steps, and cut them where they end."""

import logging
from typing import Literal

import numpy as np

from mlirl._core.errors import InputError
from mlirl.demos.axes import in_axis_order
from mlirl.demos.episodes import EndFlags, Packed, Recording
from mlirl.demos.fields import Fields, rows_differ
from mlirl.demos.flags import Cuts, read_flags
from mlirl.demos.motion import SAMPLE_ROWS, agents_in_turn, find_resets
from mlirl.demos.options import ALSO_AS_OPTIONS, Reading, listing
from mlirl.demos.steps import Steps, from_episodes, from_steps

log = logging.getLogger(__name__)

SHORTEST_LIMIT = 10
# What a `terminated` field means: termination, that or a time-out, an end of any kind, or only the last row.
Meaning = Literal["given", "terminal", "done", "absent", "rlds"]


def build(
    fields: Fields, source: str, meaning: Meaning, reading: Reading | None, by_episode: bool | None = None
) -> Recording:
    """Without a `reading` the fields are a caller's own arrays, and are cut only where they say."""
    if by_episode is None:
        by_episode = "episode" in ((reading and reading.axes) or ()) or fields.is_by_episode()
    fields = in_axis_order(fields, source, reading, by_episode)
    steps = from_episodes(fields, source) if by_episode else from_steps(fields, source)
    end_flags = _read_kinds(fields, steps, meaning, reading)
    if reading and "agent" not in reading.columns and "next_observations" not in steps.rows:
        _refuse_agents_in_turn(steps, source)
    cuts = read_flags(steps, source, reading)
    resets = find_resets(steps.observations, steps.rows.get("actions"), cuts.is_last | cuts.dropped)
    if "next_observations" in steps.rows:
        last, known = _follow_next_observations(steps, cuts, source)
    else:
        if reading and not steps.marked and not (steps.flags["truncated"] | steps.flags["last"]).any():
            is_marked = reading.one_of_many or bool(steps.ended.any())
            end_flags = "unsplit" if end_flags != "absent" else end_flags if is_marked else "unmarked"
            if len(resets) and not reading.time_limit and _cut_at_regular(resets, cuts, is_marked, reading):
                end_flags = "unsplit"
        last, known = _last_observations(steps, cuts)
    if len(resets := resets[~cuts.is_last[resets]]) and not (reading and reading.time_limit):
        log.warning(
            f"{source}: the observation jumps as at a reset inside an episode, first after row "
            f"{resets[0] + 1}. The recording's marks are believed. If episodes end there, flag those steps."
        )
    return Recording(_pack(steps, cuts, last, known, source).episodes(), source=source, end_flags=end_flags)


def _read_kinds(fields: Fields, steps: Steps, meaning: Meaning, reading: Reading | None) -> EndFlags:
    """Leave `terminated` true only where it may mean termination, and say how far to trust it."""
    terminated, truncated = steps.flags["terminated"], steps.flags["truncated"]
    is_named = bool(reading and "terminated" in reading.columns)
    if reading and (meaning == "rlds" or (meaning == "done" and fields.truncated is None and not is_named)):
        reading.conventions.add(meaning)
    if fields.terminated is None:
        # Where time-outs are flagged, the other ends are terminations, except that of the file itself.
        terminated[:] = (steps.ended | steps.at_stop) & ~truncated & truncated.any()
        terminated[-1] &= fields.is_by_episode() or fields.lengths is not None
        return "done" if truncated.any() else "absent"
    if meaning == "absent" and not is_named:
        terminated[:] = False
        return "absent"
    if meaning in ("terminal", "done"):
        terminated &= ~truncated
        return "exact" if truncated.any() else "done"
    return "given" if fields.truncated is None else "exact"


def _refuse_agents_in_turn(steps: Steps, source: str) -> None:
    if (count := agents_in_turn(steps.observations[: steps.stops[0]])) > 1:
        raise InputError(
            f"{source}: each row follows the one {count} rows before it, as if {count} agents took turns. "
            "If so, name the column that tells them apart with demos.columns.agent. If it is one "
            f"agent, give demos.columns.agent=[]. {ALSO_AS_OPTIONS}"
        )


def _cut_at_regular(resets: np.ndarray, cuts: Cuts, is_marked: bool, reading: Reading) -> bool:
    """Resets at one interval show an unflagged time limit. Others cannot all be found, and need marks."""
    is_last, count = cuts.is_last | cuts.dropped, len(cuts.is_last)
    elapsed = np.arange(1, count + 1) - np.maximum.accumulate(np.arange(count) * np.roll(is_last, 1))
    limit = int(np.gcd.reduce(elapsed[resets]))
    due = (elapsed % limit == 0) & ~is_last
    is_no_chance = len(resets) > 1 or limit % 50 == 0 or count == 2 * limit
    if limit >= SHORTEST_LIMIT and is_no_chance and 2 * len(resets) >= due[:SAMPLE_ROWS].sum():
        cuts.is_last |= due
        reading.say(f"{reading.source} flags no time-outs, but is reset and cut after each {limit} steps.")
        return True
    if is_marked:
        return False
    raise InputError(
        f"{reading.source} does not mark its episodes. The observation jumps as at a reset after row "
        f"{listing(map(str, resets[:4] + 1))}, but not every reset shows. Name a key of labels, lengths or "
        "positions with demos.columns.episode, or one of flags with demos.columns.truncated"
        + f" (not read: {listing(reading.ignored)})" * bool(reading.ignored)
        + f". If it is one episode, give demos.time_limit={count}. {ALSO_AS_OPTIONS}"
    )


def _last_observations(steps: Steps, cuts: Cuts) -> tuple[np.ndarray, np.ndarray]:
    rows = cuts.last_rows()
    known = np.append(cuts.closes, False)[rows + 1]
    last = steps.observations[rows + known]
    run, at_stop = np.searchsorted(steps.stops, rows + 1), steps.at_stop[rows]
    last[at_stop], known[at_stop] = steps.last[run[at_stop]], steps.known[run[at_stop]]
    return last, known


def _follow_next_observations(steps: Steps, cuts: Cuts, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Take each last observation from the next observations, and cut where rows do not follow one another."""
    observations, following = steps.observations, steps.rows.pop("next_observations")
    if following.shape != observations.shape or following.dtype.names != observations.dtype.names:
        raise InputError(f"{source} has {observations.shape} observations but {following.shape} next ones.")
    breaks = np.append(rows_differ(following[:-1], observations[1:], tolerance=1e-5), True)
    stated = cuts.last_rows()
    cuts.terminated, cuts.is_last = cuts.terminated & cuts.is_last, cuts.is_last | breaks
    rows = cuts.last_rows()
    if count := len(rows) - len(stated):
        log.info(f"{source} is cut at {count:,} more steps, whose next observation is not the next row's.")
    known = np.ones(len(rows), bool)
    # A vector environment resets by itself, so its recorder may save the next episode's first observation.
    inner = stated[:-1][~steps.at_stop[stated[:-1]]] if len(stated) > len(steps.stops) else stated[:-1]
    if len(inner) and not (breaks[inner] | cuts.dropped[inner + 1]).any():
        known[np.searchsorted(rows, stated)] = False
    return following[rows], known


def _pack(steps: Steps, cuts: Cuts, last: np.ndarray, known: np.ndarray, source: str) -> Packed:
    kept = ~cuts.dropped if cuts.dropped.any() else slice(None)
    rows = {name: values[kept] for name, values in steps.rows.items()}
    stops, rewards = np.flatnonzero(cuts.is_last[kept]) + 1, rows.get("rewards")
    if rewards is not None and (rewards.size != len(rewards) or rewards.dtype.names):
        raise InputError(f"{source}: a reward must be one number a step.")
    rewards = None if rewards is None else rewards.reshape(-1)
    observations, lengths = np.insert(rows["observations"], stops, last, axis=0), np.diff(stops, prepend=0)
    ends = cuts.terminated[cuts.last_rows()]
    return Packed(observations, rows.get("actions"), rewards, lengths, ends, known, np.zeros(len(stops)))
