"""Read scores or pairs, from a table or from Python, and hold them against the demonstrations."""

import json
import logging
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.archives import read_npy, reading
from mlirl._io.tables import Table, plain_name, read_table, read_text, table_of
from mlirl._io.tables.table import first_named
from mlirl._io.unpacking import kind_of
from mlirl.demos.episodes import Recording
from mlirl.demos.ranking import Ranking

log = logging.getLogger(__name__)

STORED_REWARDS = "rewards"
_EPISODE = ("episode", "episodeid", "episodeindex", "ep", "trajectory", "traj", "demo", "file", "name", "id")
_SCORE = ("score", "rating", "quality", "rank", "ranking", "place", "grade", "stars", "return", "reward")
_ORDERED = (("better", "worse"), ("winner", "loser"), ("preferred", "rejected"), ("chosen", "rejected"))
_UNORDERED = (("a", "b"), ("first", "second"), ("left", "right"), ("episodea", "episodeb"))
_VERDICT = ("better", "winner", "preferred", "preference", "choice", "label")
_TIES = ("tie", "tied", "equal", "same", "draw", "both", "neither")
_COLUMNS = "Give the columns episode,score or better,worse."
_FORMS = "Give a file, one number an episode, {episode: score}, or a list of pairs (better, worse)."


def read_ranking(given: Any, demos: Recording) -> Ranking:
    """`given` is anything that `mlirl.train` takes as its `ranking`."""
    if isinstance(given, str) and given == STORED_REWARDS:
        if demos.return_mean is None:
            raise InputError(f"{demos.source} stores no rewards to rank by. Give scores or pairs.")
        given = [episode.total_reward for episode in demos.episodes]
    table = _file(Path(given).expanduser()) if isinstance(given, str | os.PathLike) else _table(given)
    if sides := _pair_columns(table.names):
        return _pairs(table, demos, *sides)
    return Ranking.of_scores(_scores(table, demos), demos.lengths)


def _file(path: Path) -> Table:
    with reading(path):
        if (kind := kind_of(path)) == "npy":
            with path.open("rb") as stream:
                return _table(read_npy(stream, path.stat().st_size, str(path)), path.name)
        if kind != "text":
            return _open(path)
        if path.suffix.lower() == ".json":
            return _table(json.loads(read_text(path)), path.name)
    table = read_table(path, _is_header, advice=_COLUMNS, or_numbers=True)
    if table.names != ["0"] and not _is_header(table.names):
        raise InputError(f"{table.source} has no header that says what its numbers are. {_COLUMNS}")
    return table


def _open(source: Any) -> Table:
    from mlirl._io.tables.frames import open_table  # pandas is slow to import

    return open_table(source, _is_header, _COLUMNS)


def _is_header(names: list[str]) -> bool:
    return bool(_pair_columns(names) or first_named(names, _SCORE))


def _table(given: Any, source: str = "The ranking") -> Table:
    if hasattr(given, "columns"):
        # The index of a frame that was sorted may be all that names its episodes.
        is_unnamed = hasattr(given, "index") and not any(given.index.names)
        return _open(given.reset_index() if is_unnamed else given)
    if hasattr(given, "items"):  # A dict, or a Series.
        columns = {str(name): cells for name, cells in given.items()}
        if not all(map(_is_row, columns.values())):
            score = first_named([str(getattr(given, "name", ""))], _SCORE) or "score"
            columns = {"episode": [name for name, _ in given.items()], score: [*columns.values()]}
    else:
        rows = given.tolist() if hasattr(given, "tolist") else given
        if not _is_row(rows):
            raise InputError(f"{source} is {str(given)[:40]}. {_FORMS}")
        records = [_record(row, f"{source}, row {number}") for number, row in enumerate(rows, 1)]
        if len({"score" in record for record in records}) > 1:
            raise InputError(f"{source} mixes scores and pairs. {_FORMS}")
        names = dict.fromkeys(name for record in records for name in record)
        columns = {name: [record.get(name) for record in records] for name in names}
    counts = {len(cells) for cells in columns.values()}
    if len(counts) != 1 or counts == {0}:
        raise InputError(f"{source} is empty, or its columns differ in length. {_FORMS}")
    return table_of(columns, counts.pop(), source)


def _is_row(cells: Any) -> bool:
    return isinstance(cells, list | tuple | range) or np.ndim(cells) > 0


def _record(row: Any, place: str) -> dict[str, Any]:
    """One entry of a list, under the names that a file's columns would have."""
    if isinstance(row, Mapping):
        return {str(name): cell for name, cell in row.items()}
    if not _is_row(row) or len(row) == 1:
        return {"score": row[0] if _is_row(row) else row}
    record: dict[str, Any] = {"tie": len(row) == 3}
    if len(row) != 2 and not (len(row) == 3 and str(row[2]).casefold() in _TIES):
        raise InputError(f'{place}: a pair is (better, worse) or (one, other, "tie"), not {str(row)[:60]}.')
    for name, side in zip(("better", "worse"), row, strict=False):
        if _is_row(side) and len(side) != 3:
            raise InputError(f"{place}: a segment is (episode, start, stop), not {str(side)[:60]}.")
        parts = side if _is_row(side) else (side, None, None)
        record |= dict(zip((name, f"{name}_start", f"{name}_stop"), parts, strict=True))
    return record


def _pair_columns(names: Sequence[str]) -> tuple[str, str, str | None] | None:
    """Those of the two sides, and of the verdict unless the first side is always the better."""
    for words in (*_UNORDERED, *_ORDERED):
        first, second = (first_named(names, (word, f"{word}episode")) for word in words)
        verdict = first_named(names, _VERDICT) if words in _UNORDERED else None
        if first and second and (verdict or words in _ORDERED):
            return first, second, verdict
    return None


def _scores(table: Table, demos: Recording) -> np.ndarray:
    name = "0" if table.names == ["0"] else first_named(table.names, _SCORE)
    if name is None:
        raise InputError(f"{table.source} has the columns {', '.join(table.names)}. {_COLUMNS}")
    values = table.numbers(name, allow_blank=True) * (-1 if plain_name(name) == "place" else 1)
    if plain_name(name).startswith("rank"):
        advice = "Call the column place if 1 is the best, or score if higher is better."
        raise InputError(f"{table.source} does not say which end of {name} is the best. {advice}")
    if (column := first_named(table.names, _EPISODE)) is None:
        for other in set(table.names) - {name}:
            if _may_name_episodes(_cells(table, other), demos):
                advice = "Call the column that names them episode, or give the scores alone, in order."
                doubt = f"whether {other or 'its first column'} holds the episodes"
                raise InputError(f"{table.source} does not say {doubt}. {advice}")
        if len(values) != len(demos):
            problem = f"{table.source} has {len(values)} scores, but {demos.source} has {len(demos)} episodes"
            raise InputError(f"{problem}. Give one for each, or name the episodes.")
        return values
    scores = np.full(len(demos), np.nan)
    for row, episode in enumerate(_episodes(table, [column], demos)[:, 0]):
        if not np.isnan(values[row]):
            if scores[episode] != values[row] and not np.isnan(scores[episode]):
                advice = "Keep one, or give pairs, which may contradict each other."
                raise table.error(row, f"episode {table.cell(column, row)} has a second {name}. {advice}")
            scores[episode] = values[row]
    return scores


def _may_name_episodes(cells: list[str], demos: Recording) -> bool:
    """Their names, or distinct numbers, in another order than the episodes' own."""
    names = [*map(_label, demos.episode_names or ())]
    numbers = [int(cell) for cell in cells if cell.isdecimal() and int(cell) <= len(demos)]
    if len(set(numbers)) == len(cells):
        return numbers != sorted(numbers) and cells != names
    return sorted(cells) == sorted(names) and cells != names


def _pairs(table: Table, demos: Recording, first: str, second: str, verdict: str | None) -> Ranking:
    episodes = _episodes(table, [first, second], demos)
    lengths = demos.lengths[episodes]
    spans = [_spans(table, name, lengths[:, side]) for side, name in enumerate((first, second))]
    sides = np.concatenate([episodes[..., None], np.stack(spans, 1)], -1)
    marks = first_named(table.names, _TIES[:3])
    tied = table.flags(marks) if marks else np.zeros(len(table), bool)
    if verdict is not None:
        winners = _winners(table, first, second, verdict)
        sides, tied = np.where((winners == 1)[:, None, None], sides[:, ::-1], sides), tied | (winners == 2)
    return Ranking(sides, tied | (sides[:, 0] == sides[:, 1]).all(1))


def _spans(table: Table, side: str, lengths: np.ndarray) -> np.ndarray:
    """(rows, 2): each segment's start and stop. A blank stands for the episode's own."""
    stem, ends = plain_name(side), []
    for words, whole in ((("start", "from", "begin"), 0), (("stop", "end", "to"), lengths)):
        stems = stem, stem.replace("episode", "")
        name = first_named(
            table.names, [text for s in stems for word in words for text in (s + word, word + s)]
        )
        given = table.numbers(name, allow_blank=True) if name else np.full(len(table), np.nan)
        ends.append(np.where(np.isnan(given), whole, given))
    start, stop = ends
    if (wrong := (start < 0) | (start >= stop) | (stop > lengths) | (start % 1 + stop % 1 > 0)).any():
        row = int(wrong.argmax())
        problem = f"episode {table.cell(side, row)} has no steps from {start[row]:g} up to {stop[row]:g}"
        raise table.error(row, f"{problem}. Give whole numbers with 0 <= start < stop <= {lengths[row]}.")
    return np.column_stack(ends).astype(np.int64)


def _winners(table: Table, first: str, second: str, verdict: str) -> np.ndarray:
    """0 for the first side, 1 for the second and 2 for a tie. A verdict names a column or an episode."""
    meanings = {plain_name(name).replace("episode", ""): side for side, name in enumerate((first, second))}
    meanings |= {plain_name(first): 0, plain_name(second): 1} | dict.fromkeys(_TIES, 2)
    winners, columns = [], (_cells(table, name) for name in (verdict, first, second))
    for row, (said, *named) in enumerate(zip(*columns, strict=True)):
        if plain_name(said) not in meanings and named.count(said) != 1:
            raise table.error(row, f"{verdict} is {said[:40]!r}. Write {first}, {second} or tie.")
        winners.append(named.index(said) if named.count(said) == 1 else meanings[plain_name(said)])
    return np.array(winners)


def _cells(table: Table, name: str) -> list[str]:
    codes, texts = table.texts(name)
    return [_label(texts[code]) for code in codes]


def _label(text: str) -> str:
    """One spelling for 7, 007 and 7.0, and for a word in any case."""
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", text.casefold())


def _episodes(table: Table, columns: list[str], demos: Recording) -> np.ndarray:
    """(rows, columns): positions in `demos`. Episodes go by their names, or else count from 0."""
    cells = [_cells(table, name) for name in columns]
    names, spell = _numbering({cell for column in cells for cell in column}, demos, table.source)
    places = {name: place for place, name in enumerate(names)}
    for row, named in enumerate(zip(*cells, strict=True)):
        if unknown := [cell for cell in named if spell(cell) not in places]:
            known = f"{demos.source} has {len(demos)}, from {names[0]} to {names[-1]}"
            raise table.error(row, f"there is no episode {unknown[0][:40]!r}. {known}.")
    return np.array([[places[spell(cell)] for cell in column] for column in cells]).T


def _numbering(used: set[str], demos: Recording, source: str) -> tuple[list[str], Callable[[str], str]]:
    """What the episodes are called, and how a cell is spelled among those names."""
    names = [*map(_label, demos.episode_names or ())]
    known, counts = set(names), all(cell.lstrip("-").isdigit() for cell in used)
    if len(known) == len(demos) and (used & known or not counts):
        # A file's name may come with its suffix.
        return names, lambda cell: cell if cell in known else _label(cell.rpartition(".")[0])
    from_one = [str(number + 1) for number in range(len(demos))]
    if used == set(from_one):
        log.info(f"{source} names episodes 1 to {len(demos)}, so they are counted from 1.")
        return from_one, str
    if "0" not in used and used <= set(from_one[:-1]):
        log.info(f"{source}: episodes are counted from 0, so episode 1 is the second.")
    return [str(number) for number in range(len(demos))], str
