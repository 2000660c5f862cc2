"""Where each episode begins and how it ends: as the format says, else the environment, else the user.

A format may also shift the actions, add a last row, or pad a block.
"""

import logging
from collections.abc import Container
from dataclasses import replace

import gymnasium
import numpy as np

from mlirl._core.errors import InputError
from mlirl._core.spaces import env_name, time_limit
from mlirl.demos.episodes import AnyRecording, EndFlags, Episode, Recording
from mlirl.demos.fields import blank, rows_differ
from mlirl.demos.motion import as_columns, shift_evidence, unexplained
from mlirl.demos.options import ALSO_AS_OPTIONS, Reading

log = logging.getLogger(__name__)

# Gymnasium's tasks that never terminate.
_ENDLESS = ("Pendulum", "HalfCheetah", "Swimmer", "Reacher", "Pusher", "HumanoidStandup")


def align(demos: Recording, reading: Reading) -> Recording:
    """Put each action beside the state that it was taken in, where an episode has as many of each."""
    if any(each.last_observation_known for each in demos.episodes):
        return demos
    shifted = reading.shifted is not False and demos.has_actions
    shifted = shifted and (reading.shifted or _is_shifted(demos, reading))
    if shifted:
        log.info(
            f"{demos.source} has each observation beside the action that led to it, so the first action "
            f"of each of its {len(demos)} episodes is left out. If not, give demos.shifted=false."
        )
    elif "rlds" not in reading.conventions:  # There, the last row holds only the last observation.
        return demos
    kept, episodes = slice(1, None) if shifted else slice(-1), []
    for each in (each for each in demos.episodes if len(each) > 1):
        actions, rewards = (None if rows is None else rows[kept] for rows in (each.actions, each.rewards))
        left = 0.0 if each.rewards is None else float(np.nan_to_num(each.rewards[0 if shifted else -1]))
        observations = each.observations[:-1]
        episodes.append(Episode(observations, actions, rewards, each.terminated, dropped_reward=left))
    return replace(demos, episodes=episodes)


def _is_shifted(demos: Recording, reading: Reading) -> bool:
    """A shift needs a sign in the format, and dynamics that agree. Where they disagree, the user must say."""
    states = [each.observations[:-1] for each in demos.episodes[:50]]
    actions = [each.actions for each in demos.episodes[:50] if each.actions is not None]
    if actions[0].dtype.kind == "f" and all(np.isnan(rows[0]).all() for rows in actions):
        return True
    if "f-irl" in reading.conventions:
        sign = "is a pair of PyTorch files, as f-IRL saves them"
    elif _begin_with_a_blank(actions):
        sign = "begins each episode with a blank action, as Dreamer does"
    elif demos.format != "f-irl":
        return False
    else:
        sign = ""
    evidence = shift_evidence(states, actions)
    if evidence < (-1 if sign else 0.5):
        return False
    # Under feedback a move shows in the next action too, but then that action follows from its own row.
    if evidence > 0 and (sign or (evidence > 2 and unexplained(states[0], actions[0]) > 0.5)):
        return True
    doubt = f"{sign}, but its dynamics do not confirm it" if sign else "moves as its next row's action says"
    raise InputError(
        f"{demos.source} {doubt}. If each state stands beside the action that led to it, give "
        f"demos.shifted=true, and if beside the action taken in it, demos.shifted=false. {ALSO_AS_OPTIONS}"
    )


def _begin_with_a_blank(actions: list[np.ndarray]) -> bool:
    """Zeros that occur nowhere else. After a start from rest the actions would grow by degrees."""
    if actions[0].dtype.kind != "f" or not all(blank(rows[:1])[0] for rows in actions):
        return False
    sizes = [np.abs(as_columns(rows[1:2000])).sum(axis=1) for rows in actions if len(rows) > 1]
    if not sizes or (np.concatenate(sizes) == 0).mean() > 0.01:
        return False
    return bool(np.mean([each[0] for each in sizes]) > 0.4 * np.concatenate(sizes).mean())


def _strip_padding(demos: AnyRecording, *, repeats: bool) -> AnyRecording:
    """Cut unflagged episodes of one length where blank rows begin, or with `repeats`, repeated ones."""
    first = demos.episodes[0]
    if np.ptp(demos.lengths) or first.observations.dtype.names:
        return demos
    episodes = [_without_padding(episode, repeats, demos.format == "f-irl") for episode in demos.episodes]
    whole = sum(new is old for new, old in zip(episodes, demos.episodes, strict=True))
    if whole == len(demos):
        if any(not np.ptp(each.observations[-6:] * 1, axis=0).any() for each in episodes):
            log.info(f"{demos.source} repeats an episode's last state. That counts as waiting, not padding.")
        return demos
    if first.last_observation_known and set(map(len, episodes)) == {len(first) - 1}:
        # One filler row after every episode stands for a last observation that was not saved.
        return replace(demos, episodes=[replace(old, last_observation_known=False) for old in demos.episodes])
    log.info(
        f"{demos.source} pads {len(demos) - whole} of its {len(demos)} episodes after an early end. "
        f"These {demos.steps - sum(map(len, episodes)):,} steps are left out."
    )
    if whole == 1 and demos.format != "f-irl":  # Padding up to the longest says nothing of how they ended.
        return replace(demos, episodes=[replace(each, terminated=False) for each in episodes])
    return replace(demos, episodes=episodes, end_flags="done")


def _without_padding(episode: Episode, repeats: bool, is_f_irl: bool) -> Episode:
    rows = episode.observations.reshape(len(episode) + 1, -1)[: len(episode) + episode.last_observation_known]
    is_blank = blank(rows[-1:])[0]
    if len(rows) < 3 or not (is_blank or (repeats and (rows[-1] == rows[-2]).all())):
        return episode
    filler = blank(rows) if is_blank else (rows == rows[-1]).all(axis=1)
    first = len(rows) - int(filler[::-1].argmin())
    if filler.all() or not (np.isnan(rows[-1]).all() or _is_padding(episode, rows, first, is_f_irl)):
        return episode
    # Before blank rows, the last observation was saved only if the layout has T + 1 of them.
    known = not is_blank or (episode.last_observation_known and first > 1)
    return episode.part(0, first - 1 if is_blank and known else first, terminated=True, known=known)


def _is_padding(episode: Episode, rows: np.ndarray, first: int, is_f_irl: bool) -> bool:
    """Whether the equal rows from `first` on are no behaviour, such as waiting or coming to rest."""
    actions = episode.actions
    rewards = np.zeros(0) if episode.rewards is None else episode.rewards[first - 1 :]
    if len(rewards) > 2 and rewards[0] and not rewards[1:].any():
        return True  # Waiting at a goal would go on earning its reward.
    moves = np.abs(np.diff(rows[: first + 1].astype(np.float64), axis=0)).max(axis=1)
    if (rows == rows.round()).all() or moves[-1] < 1e-3 * moves.max():
        return False
    acts_on = actions is not None and rows_differ(actions[first + 1 :], actions[first:-1]).any()
    return is_f_irl or not acts_on


def as_stated(
    demos: AnyRecording, limit: int | None = None, ends: str = "auto", *, conventions: Container[str] = ()
) -> AnyRecording:
    """Settle what the recording and the user's options can. The rest waits for an environment."""
    if limit and demos.end_flags in ("unsplit", "unmarked"):
        demos = _split_at_limit(demos, limit)
    if demos.end_flags == "absent":
        demos = _strip_padding(demos, repeats=ends != "cut")
    if ends == "cut" and demos.end_flags in ("unsplit", "unmarked"):
        return _with_ends(demos, False, "unsplit")
    if ends != "auto":
        demos = _with_ends(demos, ends != "cut", "done" if ends == "early" else "exact")
    if limit and demos.end_flags == "absent" and _reach(demos, limit).all():
        return _with_ends(demos, False, "given")
    is_loose = demos.end_flags in ("done", "unsplit")
    if is_loose or (limit and demos.end_flags != "exact"):
        demos = _time_out(demos, limit or _limit_of_lengths(demos))
    if ends == "early":
        return replace(demos, end_flags="given")
    # A lone flag on every last row may only mark that row, or a time limit that the longest episodes share.
    in_doubt = "done" in conventions or ("terminal" in conventions and _share_the_longest(demos, 3))
    if is_loose and in_doubt and _flagged(demos).all():
        return replace(demos, end_flags="absent")
    return demos


def settle_ends(demos: AnyRecording, env: gymnasium.Env | None) -> AnyRecording:
    """Let the environment settle what the recording left open, and ask the user where it cannot."""
    if env is None or demos.end_flags == "exact":
        return demos
    limit = time_limit(env)
    if demos.end_flags == "unmarked":
        rows = demos.steps + demos.episodes[0].last_observation_known
        if limit and rows > limit + 1 and demos.steps % limit and rows % limit:
            raise InputError(
                f"{demos.source} does not mark its episodes, and its {demos.steps:,} steps are no multiple "
                f"of the time limit of {env_name(env)}. If it was reset at that limit, give demos.time_limit="
                f"{limit}, and if it is one episode, demos.time_limit={rows}. {ALSO_AS_OPTIONS}"
            )
        demos = replace(demos, end_flags="unsplit" if limit and rows > limit + 1 else "absent")
    if limit and demos.end_flags == "unsplit":
        demos = _split_at_limit(demos, limit)
    # Unflagged episodes that all have one length were cut by their recorder, whatever the limit.
    is_even = len(demos) > 1 and not np.ptp(demos.lengths)
    demos = _end_at_terminal_states(demos, env)
    if demos.end_flags != "given" and _never_terminates(env):
        if _flagged(demos).any():
            log.info(f"{env_name(env)} never terminates, so the episodes of {demos.source} count as cut.")
        return _with_ends(demos, False, "given")
    demos = _time_out(demos, limit)
    if demos.end_flags == "absent":
        _ask_how_they_ended(demos, None if is_even else limit, env_name(env))
    return replace(demos, end_flags="given")


def without_unfinished_steps(demos: AnyRecording) -> AnyRecording:
    """Drop steps whose outcome is unknown. Before a termination the outcome is known: the episode is over."""
    episodes = []
    for episode in demos.episodes:
        if episode.last_observation_known or episode.terminated:
            episodes.append(episode)
        elif len(episode) > 1:
            left = episode.dropped_reward + (0.0 if episode.rewards is None else float(episode.rewards[-1]))
            episodes.append(replace(episode.part(0, len(episode) - 1), dropped_reward=left))
    if dropped := demos.steps - sum(map(len, episodes)):
        log.info(
            f"{demos.source} lacks the observation after {dropped:,} of its episodes' final steps, "
            "so those steps are left out."
        )
    return replace(demos, episodes=episodes)


def _with_ends(demos: AnyRecording, terminated: np.ndarray | bool, end_flags: EndFlags) -> AnyRecording:
    pairs = zip(demos.episodes, np.broadcast_to(terminated, len(demos)).tolist(), strict=True)
    episodes = [each if each.terminated == end else replace(each, terminated=end) for each, end in pairs]
    return replace(demos, episodes=episodes, end_flags=end_flags)


def _flagged(demos: Recording) -> np.ndarray:
    return np.array([episode.terminated for episode in demos.episodes])


def _reach(demos: Recording, limit: int) -> np.ndarray:
    """Which episodes last until the limit. Observations alone, or shifted actions, have one step fewer."""
    return demos.lengths + (not demos.has_actions or demos.format == "f-irl") >= limit


def _time_out(demos: AnyRecording, limit: int | None) -> AnyRecording:
    """Gym's `done`, and many a flag called `terminal`, is also true at the time limit."""
    flagged = _flagged(demos)
    if not limit or not (timed_out := flagged & _reach(demos, limit) & (demos.lengths <= limit)).any():
        return demos
    log.info(f"{demos.source}: {timed_out.sum()} episodes end at the limit, {limit}, and count as time-outs.")
    end_flags = "done" if demos.end_flags in ("unsplit", "absent") else demos.end_flags
    return _with_ends(demos, flagged & ~timed_out, end_flags)


def _share_the_longest(demos: Recording, fewest: int) -> bool:
    return bool((demos.lengths == demos.lengths.max()).sum() >= max(fewest, len(demos) / 20))


def _limit_of_lengths(demos: Recording) -> int | None:
    """The longest length, if it is too round or too common to be chance."""
    longest = int(demos.lengths.max())
    for limit in (longest, longest + (not demos.has_actions)):
        if limit % 500 == 0 or (_share_the_longest(demos, 2) and (limit % 50 == 0 or limit == 999)):
            return limit
    return None


def _split_at_limit(demos: AnyRecording, limit: int) -> AnyRecording:
    episodes = []
    for run in demos.episodes:
        starts = range(0, len(run), limit)
        episodes += [run.part(start, start + limit, known=False) for start in starts[:-1]]
        rest = run.part(starts[-1], len(run), terminated=run.terminated, known=run.last_observation_known)
        episodes.append(replace(rest, dropped_reward=run.dropped_reward) if starts[-1] else run)
    if len(episodes) > len(demos):
        log.info(f"{demos.source} does not flag time-outs, so an episode is cut after each {limit} steps.")
    return replace(demos, episodes=episodes, end_flags="done")


def _ask_how_they_ended(demos: Recording, limit: int | None, name: str) -> None:
    if (flagged := _flagged(demos)).all():
        answer = "terminal"
        doubt = "flags the end of every episode, but not whether it was a termination"
        doubt += f". If the longest timed out, give demos.time_limit={demos.lengths.max()}"
    elif limit and (short := ~_reach(demos, limit) & ~flagged).any():
        answer = "terminal" if short.all() and _limit_of_lengths(demos) is None else "early"
        doubt = f"does not say why {short.sum()} of its {len(demos)} episodes end before the time limit"
        doubt += f" of {name}, {limit} steps"
    else:
        return
    raise InputError(
        f"{demos.source} {doubt}. If the task was over, as after a fall or at a goal, give demos.ends="
        f"{answer}. If the recording was only stopped, give demos.ends=cut. {ALSO_AS_OPTIONS} from_arrays "
        "takes terminated=, with a flag for each episode."
    )


def _never_terminates(env: gymnasium.Env) -> bool:
    """Known only for Gymnasium's own tasks, inside wrappers that take their step from Gymnasium."""
    owner = type(env).step
    if not owner.__module__.startswith("gymnasium."):
        return False
    if isinstance(env, gymnasium.Wrapper):
        return _never_terminates(env.env)
    return owner.__qualname__.removesuffix("Env.step") in _ENDLESS


def _end_at_terminal_states(demos: AnyRecording, env: gymnasium.Env) -> AnyRecording:
    """The table of transitions that a small discrete task keeps as `P` says which states are terminal."""
    table, space = getattr(env.unwrapped, "P", None), env.observation_space
    if not isinstance(table, dict) or not isinstance(space, gymnasium.spaces.Discrete):
        return demos
    if space != env.unwrapped.observation_space:
        return demos
    arrivals = [outcome for state in table.values() for outcomes in state.values() for outcome in outcomes]
    final, episodes = {state for _, state, _, ends in arrivals if ends}, []
    for episode in demos.episodes:
        rows = episode.observations.reshape(len(episode) + 1, -1)
        states = rows.argmax(axis=1) + space.start if rows.shape[1] > 1 else rows[:, 0]
        steps = len(states) - int((states == states[-1])[::-1].argmin())
        if states[-1] in final and (steps < len(episode) or demos.end_flags == "absent"):
            episode = episode.part(0, min(steps, len(episode)), terminated=True)
        elif demos.end_flags == "absent" and episode.last_observation_known:
            episode = replace(episode, terminated=False)
        episodes.append(episode)
    if padding := demos.steps - sum(map(len, episodes)):
        log.info(f"{demos.source} repeats terminal states for {padding:,} steps. This padding is left out.")
    is_told = all(each.last_observation_known for each in episodes)
    end_flags = "given" if is_told and demos.end_flags == "absent" else demos.end_flags
    return replace(demos, episodes=episodes, end_flags=end_flags)
