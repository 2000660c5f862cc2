"""The one path from fields to episodes: turn the axes, lay out the steps, and cut them where they end."""

import logging
from typing import Literal

import numpy as np

from mlirl._core.errors import InputError
from mlirl.demos.episodes import EndFlags, Packed, Recording
from mlirl.demos.fields import Fields, blank, rows_differ
from mlirl.demos.motion import SAMPLE_ROWS, agents_in_turn, find_resets, move_sizes
from mlirl.demos.options import ALSO_AS_OPTIONS, Reading, listing
from mlirl.demos.steps import Steps, from_episodes, from_steps, in_axis_order

log = logging.getLogger(__name__)

SHORTEST_LIMIT = 10
# What a `terminated` field means: termination, that or a time-out, an end of any kind, or only the last row.
Meaning = Literal["given", "terminal", "done", "absent", "rlds"]
JUMP = 2.0  # in large ordinary moves
MOSTLY = 0.8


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
    _read_flags(steps, source, reading)
    resets = find_resets(steps.observations, steps.rows.get("actions"), steps.is_last | steps.dropped)
    if "next_observations" in steps.rows:
        last, known = _follow_next_observations(steps, source)
    else:
        if reading and not steps.marked and not (steps.flags["truncated"] | steps.flags["last"]).any():
            is_marked = reading.one_of_many or bool(steps.ended.any())
            end_flags = "unsplit" if end_flags != "absent" else end_flags if is_marked else "unmarked"
            if len(resets) and not reading.time_limit and _cut_at_regular(resets, steps, is_marked, reading):
                end_flags = "unsplit"
        last, known = _last_observations(steps)
    if len(resets := resets[~steps.is_last[resets]]) and not (reading and reading.time_limit):
        log.warning(
            f"{source}: the observation jumps as at a reset inside an episode, first after row "
            f"{resets[0] + 1}. The recording's marks are believed. If episodes end there, flag those steps."
        )
    return Recording(_pack(steps, last, known, source).episodes(), source=source, end_flags=end_flags)


def _read_kinds(fields: Fields, steps: Steps, meaning: Meaning, reading: Reading | None) -> EndFlags:
    """Leave `terminated` true only where it may mean termination, and say how far to trust it."""
    terminated, truncated = steps.terminated, steps.flags["truncated"]
    is_named = bool(reading and "terminated" in reading.columns)
    is_lone = fields.terminated is not None and fields.truncated is None and not is_named
    if reading and (meaning == "rlds" or is_lone):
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


def _cut_at_regular(resets: np.ndarray, steps: Steps, is_marked: bool, reading: Reading) -> bool:
    """Resets at one interval show an unflagged time limit. Others cannot all be found, and need marks."""
    is_last, count = steps.is_last | steps.dropped, len(steps.is_last)
    elapsed = np.arange(1, count + 1) - np.maximum.accumulate(np.arange(count) * np.roll(is_last, 1))
    limit = int(np.gcd.reduce(elapsed[resets]))
    due = (elapsed % limit == 0) & ~is_last
    is_no_chance = len(resets) > 1 or limit % 50 == 0 or count == 2 * limit
    if limit >= SHORTEST_LIMIT and is_no_chance and 2 * len(resets) >= due[:SAMPLE_ROWS].sum():
        steps.is_last |= due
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


def _last_observations(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    rows = steps.last_rows()
    known = np.append(steps.closes, False)[rows + 1]
    last = steps.observations[rows + known]
    run, at_stop = np.searchsorted(steps.stops, rows + 1), steps.at_stop[rows]
    last[at_stop], known[at_stop] = steps.last[run[at_stop]], steps.known[run[at_stop]]
    return last, known


def _follow_next_observations(steps: Steps, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Take each last observation from the next observations, and cut where rows do not follow one another."""
    observations, following = steps.observations, steps.rows.pop("next_observations")
    if following.shape != observations.shape or following.dtype.names != observations.dtype.names:
        raise InputError(f"{source} has {observations.shape} observations but {following.shape} next ones.")
    breaks = np.append(rows_differ(following[:-1], observations[1:], tolerance=1e-5), True)
    stated = steps.last_rows()
    steps.terminated, steps.is_last = steps.terminated & steps.is_last, steps.is_last | breaks
    rows = steps.last_rows()
    if count := len(rows) - len(stated):
        log.info(f"{source} is cut at {count:,} more steps, whose next observation is not the next row's.")
    known = np.ones(len(rows), bool)
    # A vector environment resets by itself, so its recorder may save the next episode's first observation.
    inner = stated[:-1][~steps.at_stop[stated[:-1]]] if len(stated) > len(steps.stops) else stated[:-1]
    if len(inner) and not (breaks[inner] | steps.dropped[inner + 1]).any():
        known[np.searchsorted(rows, stated)] = False
    return following[rows], known


def _pack(steps: Steps, last: np.ndarray, known: np.ndarray, source: str) -> Packed:
    kept = ~steps.dropped if steps.dropped.any() else slice(None)
    rows = {name: values[kept] for name, values in steps.rows.items()}
    stops, rewards = np.flatnonzero(steps.is_last[kept]) + 1, rows.get("rewards")
    if rewards is not None and (rewards.size != len(rewards) or rewards.dtype.names):
        raise InputError(f"{source}: a reward must be one number a step.")
    rewards = None if rewards is None else rewards.reshape(-1)
    observations, lengths = np.insert(rows["observations"], stops, last, axis=0), np.diff(stops, prepend=0)
    ends = steps.terminated[steps.last_rows()]
    return Packed(observations, rows.get("actions"), rewards, lengths, ends, known, np.zeros(len(stops)))


def _read_flags(steps: Steps, source: str, reading: Reading | None) -> None:
    """What follows an end flag: the next episode, padding, more of the same one, or a step that resets."""
    ended, early = steps.ended, steps.ended & ~steps.at_stop
    stated = reading and reading.autoreset
    goes_on = early.any() and not ended.all()
    if goes_on and (stated or not (steps.marked and _read_tails(steps, source))):
        repeats = ended & np.roll(early, 1)
        if repeats.any() and not stated:
            _read_repeats(steps, repeats, source)
        else:
            _undo_autoreset(steps, stated or _autoreset(steps, source), source)
        _drop_blank_runs(steps, np.roll(early, 1))
    if reading and not steps.marked and len(ended) > 3 and blank(steps.observations[-3:]).all():
        # A replay buffer is often saved with the room that it never used.
        written = np.flatnonzero(~_unwritten(steps))
        if len(written) and written[-1] < len(ended) - 3:
            steps.dropped[written[-1] + 1 :] = steps.is_last[written[-1]] = True
    if padding := np.count_nonzero(steps.dropped & ~(steps.closes & ~np.roll(steps.dropped, -1))):
        log.info(f"{source} has {padding:,} rows of padding after its episodes' ends. They are left out.")


def _read_tails(steps: Steps, source: str) -> bool:
    """Settle what follows the first flag of each run, unless that is a further episode."""
    ended, at_stop, lengths = steps.ended, steps.at_stop, steps.lengths
    seen = np.cumsum(ended) - ended
    tail = seen > np.repeat(seen[steps.stops - lengths], lengths)
    filler = _filler(steps)
    one_length = len(lengths) > 1 and lengths.min() == lengths.max()
    if (filler | ended)[tail].all() and filler[tail].mean() >= MOSTLY:
        steps.dropped |= tail
        steps.closes |= tail & ~np.roll(tail, 1) & np.repeat(steps.known, lengths)
        return True
    # As where the flag means success, and the operator let the recording run on.
    smooth = move_sizes(steps.observations, np.flatnonzero(ended & ~at_stop)).max() < JUMP
    if ended[tail].all() or (smooth and not one_length and ended[tail & at_stop].all()):
        steps.is_last = at_stop.copy()
        log.info(f"{source}: {tail.sum():,} steps follow their episode's first end flag, and are kept.")
        return True
    return False


def _read_repeats(steps: Steps, repeats: np.ndarray, source: str) -> None:
    """Flags on neighbouring rows mark padding, stay on until the reset, or end episodes of one step."""
    if _filler(steps)[repeats].mean() >= MOSTLY:
        steps.dropped |= repeats
        return
    before, finals = np.flatnonzero(repeats) - 1, np.flatnonzero(repeats[:-1] & ~repeats[1:])
    within = np.median(move_sizes(steps.observations, before))
    is_reset = np.median(move_sizes(steps.observations, finals)) > JUMP * max(within, 1)
    if within < JUMP and (is_reset or (not len(finals) and len(before) > 2 * steps.ended[: before[0]].sum())):
        steps.is_last[before] = False
        log.info(f"{source}: the end flag stays on for {len(before):,} steps without a reset. They are kept.")


def _autoreset(steps: Steps, source: str) -> str:
    """Whether a new episode begins on a flagged row, on the next one, or after one more that resets."""
    observations, flagged = steps.observations, np.flatnonzero(steps.ended & ~steps.at_stop)
    rows = [(flagged + offset).clip(max=len(observations) - 1) for offset in range(3)]
    # The step that resets has a reward of exactly 0.
    rewarded = ~blank(steps.rows["rewards"]) if "rewards" in steps.rows else np.zeros_like(steps.ended)
    may_reset = not rewarded[rows[1]].any() and not _unwritten(steps)[rows[2]].all()
    if observations.dtype.kind in "fV":
        before, after = (np.quantile(move_sizes(observations, flagged + offset), 0.3) for offset in (-1, 1))
        own = move_sizes(observations, flagged)
        least = JUMP * max(np.quantile(own, 0.7), 0.75)
        if before > max(after, least) and len(flagged) > 1:
            return "flag_first"
        if after > least and may_reset:
            return "next_step"
        if np.quantile(own, 0.3) > JUMP:
            return "same_step"
    # Discrete states do not jump, but episodes often begin in the same one.
    for mode, offset in (("same_step", 1), ("flag_first", 0), ("next_step", 2)):
        if rows_differ(observations[rows[offset]], observations[0 * flagged]).mean() < 1 - MOSTLY:
            return mode if may_reset or offset < 2 else "same_step"
    if may_reset and rewarded[rows[2]].all() and len(flagged) > 1:
        return "next_step"
    if may_reset and steps.marked:
        raise InputError(
            f"{source} flags ends inside its runs, as a vector environment does, but does not show when it "
            "resets. If the row after a flag holds the last observation, as in Gymnasium 1, give "
            "demos.autoreset=next_step. If it begins an episode, as in Stable-Baselines3, give same_step, "
            f"and if the flagged row does, as in CleanRL, flag_first. {ALSO_AS_OPTIONS}"
        )
    return "same_step"


def _undo_autoreset(steps: Steps, mode: str, source: str) -> None:
    if mode == "flag_first":
        steps.is_last = np.roll(steps.ended, -1) | steps.at_stop
        steps.terminated = np.roll(steps.terminated, -1) & ~steps.at_stop
        log.info(f"{source}: each end flag stands on the first row of the next episode.")
    elif mode == "next_step":
        resets = np.roll(steps.ended & ~steps.at_stop, 1)
        steps.dropped[resets] = steps.closes[resets] = True
        log.info(f"{source}: the row after each end flag only resets. These {resets.sum():,} are no steps.")


def _drop_blank_runs(steps: Steps, after_flag: np.ndarray) -> None:
    """Rows of zeros between a flag and the next episode. A single one may be where episodes start."""
    if blank(steps.observations[after_flag]).any():
        unwritten = _unwritten(steps)
        begins = unwritten & ~np.roll(unwritten, 1)
        padded = begins & after_flag & np.roll(unwritten, -1)
        steps.dropped |= unwritten & np.append(False, padded[begins])[np.cumsum(begins)]


def _unwritten(steps: Steps) -> np.ndarray:
    if steps.observations.dtype.kind not in "fV" or "actions" not in steps.rows:
        return np.zeros_like(steps.ended)
    return blank(steps.observations) & blank(steps.rows["actions"])


def _filler(steps: Steps) -> np.ndarray:
    """Rows that are blank, or the same as one beside them."""
    observations = steps.observations
    still = ~rows_differ(observations[1:], observations[:-1])
    filler = np.append(still, False) | np.append(False, still)
    return filler | blank(observations) if observations.dtype.kind in "fV" else filler
