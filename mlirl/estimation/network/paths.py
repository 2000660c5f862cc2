"""From the links or nodes that trips passed to the moves that they made."""

import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl._io.tables import Table
from mlirl.estimation.basics import Integers, ragged
from mlirl.estimation.network.demand import Stretches
from mlirl.estimation.network.model import Network
from mlirl.estimation.network.sources import Ids, id_text
from mlirl.estimation.network.values import Graph

PATHS = ("path", "route", "nodes", "links")  # columns that hold a whole trip in a cell
_SEPARATORS = ("->", "_", ",", ";", "|", ">", " ", "-")


class Driven(NamedTuple):
    """The links of one trip after another. Each is `link`, or one of the `options` that begin with it."""

    trip: Integers
    place: Integers  # in the table
    link: Integers
    options: Integers


def links_driven(table: Table, network: Network, columns: list[str], owner: Integers, nodes: bool) -> Driven:
    """From `columns` that list links, or `nodes`. `owner` is each row's trip."""
    ids = network.ends[0] if nodes else network.ids
    if columns[0] in PATHS:
        place, values = _split_paths(table, columns[0], ids)
    else:
        place, cells = np.argsort(owner, kind="stable"), [table.cells(name) for name in columns]
        values = (cells[0] if len(cells) == 1 else np.fromiter(zip(*cells, strict=True), object))[place]
    driven = Driven(owner[place], place, ids.rows(table, values, place), np.ones(len(place), np.int64))
    return _links_between(driven, table, network) if nodes else driven


def _split_paths(table: Table, column: str, ids: Ids) -> tuple[Integers, np.ndarray]:
    """Each id's row in the table, and the ids, from paths such as 12_7_31, "a b c" or lists."""
    paths = table.cells(column).tolist()
    text, in_ids = "\n".join(path for path in paths if isinstance(path, str)), "\n".join(ids.texts)
    marks = [mark for mark in _SEPARATORS if mark in text]
    mark = next((mark for mark in marks if mark not in in_ids), "\n")
    of_pairs = bool(re.match(r"\s*\[\s*\(", text))  # the text of a list of tuples
    if marks and mark not in marks and not of_pairs:
        raise InputError(
            f"In {table.source}, the paths cannot be split, since {ids.kind} ids contain {marks[0]!r} too. "
            f"Give one row for each {ids.kind} passed, with the columns unit and {ids.kind}."
        )

    def parts(path: Any) -> list[Any]:
        if not isinstance(path, str):
            listed = path if isinstance(path, Iterable) else [path]
            return [tuple(each) if type(each) in (list, np.ndarray) else each for each in listed]
        path = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", path) if "np." in path else path
        if of_pairs:
            return re.findall(r"\([^()]*\)", path.replace("'", ""))
        return path.strip("[]() ").split(None if mark == " " else mark)

    passed = [parts(path) or [None] for path in paths]
    codes, found = pd.factorize(np.fromiter(itertools.chain(*passed), object), use_na_sentinel=False)
    bare = np.fromiter((id_text(each).strip("'\"") for each in found), object)
    return np.repeat(np.arange(len(paths)), list(map(len, passed))), bare[codes]


def _node_pairs(network: Network) -> tuple[Integers, Integers]:
    """A number for each link's two nodes, and the links in the order of those."""
    nodes, starts, ends = network.ends
    return (pairs := starts * len(nodes) + ends), np.argsort(pairs, kind="stable")


def _links_between(passed: Driven, table: Table, network: Network) -> Driven:
    """From the nodes that trips pass, which `passed.link` holds."""
    nodes, (pairs, order) = network.ends[0], _node_pairs(network)
    steps = np.flatnonzero(np.diff(passed.trip) == 0)
    if not steps.size:
        raise InputError(f"No trip in {table.source} has two nodes.")
    wanted = passed.link[steps] * len(nodes) + passed.link[steps + 1]
    first, stop = (np.searchsorted(pairs[order], wanted, side) for side in ("left", "right"))
    if (missing := steps[first == stop]).size:
        start, end = (nodes.texts[node] for node in passed.link[missing[0] :][:2])
        problem = f"no link leads from node {start} to node {end}. List every node passed, in order."
        raise table.error(passed.place[missing[0] + 1], problem)
    return Driven(passed.trip[steps], passed.place[steps + 1], order[first], stop - first)


def firsts_and_lasts(trip: Integers) -> tuple[Integers, Integers]:
    return np.flatnonzero(np.diff(trip, prepend=-1)), np.flatnonzero(np.diff(trip, append=-1))


def from_start_to_end(driven: Driven, network: Network) -> tuple[Driven, Integers]:
    """Trips from their origin until they first reach their destination, and those that this cuts short."""
    firsts, lasts = firsts_and_lasts(driven.trip)
    if network.between == "nodes":
        nodes, starts, ends = network.ends
        driven = Driven(*np.array(driven)[:, np.sort(np.r_[firsts, : len(driven.trip), lasts])])
        firsts, lasts = firsts_and_lasts(driven.trip)
        driven.link[firsts] = len(network.ids) + starts[driven.link[firsts]]
        driven.link[lasts] = len(network.ids) + len(nodes) + ends[driven.link[lasts]]
    lengths = lasts - firsts + 1
    at_goal = np.flatnonzero(driven.link == np.repeat(driven.link[lasts], lengths))
    arrivals = at_goal[np.searchsorted(at_goal, firsts)]
    driven.options[firsts] = driven.options[arrivals] = 1  # These are given, not chosen.
    kept = np.arange(len(driven.trip)) <= np.repeat(arrivals, lengths)
    return Driven(*np.array(driven)[:, kept]), driven.trip[lasts[arrivals < lasts]]


def moves_made(
    driven: Driven, table: Table, network: Network, labels: list[str], offsets: Integers
) -> tuple[Integers, Integers, Stretches]:
    """The steps whose move is certain, those moves from their trip's `offsets` on, and the other steps."""
    graph, (trip, place, link, options) = network.graph, driven
    step, nth = ragged(options)  # One entry for each link that may have been driven.
    candidates = link[step]
    if nth.any():
        order = _node_pairs(network)[1]
        candidates[nth > 0] = order[np.argsort(order)[candidates[nth > 0]] + nth[nth > 0]]
    goes_on = np.append(np.diff(trip) == 0, False)
    tails, heads = ragged((np.roll(options, -1) * goes_on)[step])
    heads += options.cumsum()[step[tails]]
    keys = graph.leaves * graph.size + graph.enters
    wanted = candidates[tails] * graph.size + candidates[heads]
    moves = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    allowed = keys[moves] == wanted
    tails, heads, moves = tails[allowed], heads[allowed], (moves + offsets[trip[step[tails]]])[allowed]

    known = options[step] == 1
    certain = known[tails] & known[heads]
    vertices = np.r_[tails[~certain], np.where(known[heads], len(step), heads)[~certain], len(step)]
    vertices, numbers = np.unique(vertices, return_inverse=True)
    ways, origins = Graph(len(vertices), *numbers[:-1].reshape(2, -1)), np.flatnonzero(known[vertices[:-1]])
    goes_on[step[tails]] = False
    goes_on[step[vertices[origins]]] = ~ways.reached(numbers[-1:], backwards=True)[origins]
    if goes_on.any():
        at = int(goes_on.argmax())
        advice = "Add the move, or mend the trip; its rows must be in the order driven."
        advice = "Keep one row for each time that a link is entered." if link[at] == link[at + 1] else advice
        first, second = (network.ids.texts[min(each, len(network.ids) - 1)] for each in link[at : at + 2])
        problem = f"moves from link {first} to link {second}, which the network does not allow"
        raise table.error(
            place[at + 1], f"trip {labels[trip[at]]} {problem} ({goes_on.sum()} in all). {advice}"
        )
    stretches = Stretches(ways, moves[~certain], trip[step[vertices[origins]]], origins)
    return step[tails[certain]], moves[certain], stretches
