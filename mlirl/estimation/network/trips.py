"""From a table of trips, as links or as nodes, or of origins and destinations, to `Trips` or a `Demand`."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl._io.tables import Table, plain_name
from mlirl._io.tables.frames import to_frame
from mlirl._io.tables.periods import unit_labels
from mlirl._io.tables.table import is_number
from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.network.demand import Demand, Trips
from mlirl.estimation.network.model import Network
from mlirl.estimation.network.paths import (
    PATHS,
    firsts_and_lasts,
    from_start_to_end,
    links_driven,
    moves_made,
)
from mlirl.estimation.network.sources import attribute, end_columns, id_text, named_table

_LAYOUTS = ("link", "path", "nodes", "links", "node", "link_id", "route")
_COUNTS = ("trips", "count", "counts", "n_trips", "num_trips", "frequency", "freq", "flow", "demand")
_DOUBTFUL = re.compile(r"n|nobs|number|volume|shares?|people|travell?ers|vehicles|\w*(count|weight|wgt)s?")
_ADVICE = "Give path, with a row for each trip; or unit, and link or node, with a row for each one passed."
_CUT = (
    "reach their last link before they end. A trip ends on first arrival, so what follows is left out. "
    "Split such a trip at its stops to use all of it."
)
_SINGLE = "have one link only, or none, and so no choice."


def trips_table(source: Any, network: Network) -> Table:
    """Whichever of the layouts of trips, or of demand, a source has. A list holds paths."""
    if isinstance(source, list | tuple | np.ndarray | pd.Series):
        source = pd.DataFrame({"path": pd.Series(list(source), dtype=object)})
    known = {*map(plain_name, (*_LAYOUTS, network.link, "origin", "origin_node"))}

    def has_layout(names: list[str]) -> bool:
        return bool(known & {*map(plain_name, names)} or end_columns(names))

    return named_table(source, has_layout, "The table of trips", _ADVICE)


def layout(table: Table, network: Network) -> list[str]:
    """The columns that hold the routes. A demand has none."""
    if columns := [name for name in _LAYOUTS if name in table][:1]:
        return columns
    if "origin" in table or "origin_node" in table:
        return []
    return [network.link] if network.link in table else end_columns(table.names)


def read_demand(table: Table, network: Network) -> tuple[Demand, str]:
    """A table of origins and destinations, and whether they are "links" or "nodes"."""
    names = ["origin_node", "destination_node"] if "origin_node" in table else ["origin", "destination"]
    by_links = names[0] == "origin" and network.has_ids and network.between == "links"
    ids, rows = network.ids if by_links else network.ends[0], np.arange(len(table))
    origins, destinations = (ids.rows(table, table.cells(name)) for name in names)
    if not by_links:
        destinations = len(network.ids) + destinations + len(ids) * (origins != destinations)
        origins = len(network.ids) + origins
    weights = _weights(table, network, None, rows)[1]
    demand = Demand(network.graph, origins, destinations, weights, *_travellers(table, network, rows))
    return demand, "links" if by_links else "nodes"


def read_trips(table: Table, network: Network, unit: str = "unit", weight: str | None = None) -> Trips:
    """A trip starts on its first link and ends on first reaching its last, unless it runs between nodes."""
    if not (columns := layout(table, network)):
        raise InputError(f"{table.source} has no routes. {_ADVICE}")
    unit = next((name for name in (unit, "trip", "trip_id") if name in table), "")
    if not unit and columns[0] not in PATHS:
        raise InputError(f"{table.source} has no column that says which trip a row is of. {_ADVICE}")
    owner = np.arange(len(table)) if columns[0] in PATHS else pd.factorize(unit_labels(table, unit)[0])[0]

    def labels(column: str | None) -> list[str]:
        if column is None:
            rows = np.unique(owner, return_index=True)[1]
            return [*map(id_text, table.cells(unit)[rows])] if unit else [*map(str, table.rows)]
        codes, texts = table.labels(column)
        return [texts[code] for code in codes[_same_in_each_trip(table, column, codes, owner)]]

    (counts, weights), names = _weights(table, network, weight, owner), labels(None)
    kinds, travellers = _travellers(table, network, owner)

    def read_as(of_nodes: bool) -> Trips:
        driven, cut = from_start_to_end(links_driven(table, network, columns, owner, of_nodes), network)
        graph, (firsts, lasts) = network.graph, firsts_and_lasts(driven.trip)
        ends, lengths = np.zeros((2, len(names)), np.int64), np.bincount(driven.trip, minlength=len(names))
        ends[:, driven.trip[firsts]] = driven.link[firsts], driven.link[lasts]
        steps, moves, stretches = moves_made(driven, table, network, names, kinds * len(graph.leaves))
        shape = len(names), (kinds.max() + 1) * len(graph.leaves)
        made = sparse.csr_array((np.ones(len(moves)), (driven.trip[steps], moves)), shape=shape)
        warnings = tuple(
            f"{counts[rows].sum()} of {counts.sum()} trips (the first is {names[rows[0]]}) {note}"
            for note, rows in ((_CUT, cut), (_SINGLE, np.setdiff1d(np.flatnonzero(lengths < 2), cut)))
            if len(rows)
        )
        demand = graph, ends[0], ends[1], weights * (lengths > 0), kinds, travellers
        return Trips(*demand, counts, made, stretches, np.maximum(lengths - 1, 0), labels, warnings)

    if columns[0] not in PATHS[:2] or not end_columns(network.links.columns):
        return read_as(columns[0] in ("node", "nodes"))
    # A path lists links or nodes, whichever the network joins up. Links with ids of their own come first.
    found, errors = list[Trips](), []
    for of_nodes in (not network.has_ids, network.has_ids):
        try:
            found += [] if found and network.has_ids else [read_as(of_nodes)]
        except InputError as error:
            errors.append(error)
    if not found:
        raise InputError(f"{errors[0]} The paths fail as {'nodes' if network.has_ids else 'links'} too.")
    if len(found) == 2:
        advice = f"Call the column {columns[0]} nodes or links, to say which it lists."
        raise InputError(f"In {table.source}, the paths are routes both as nodes and as links. {advice}")
    return found[0]


def _weights(table: Table, network: Network, weight: str | None, owner: Integers) -> tuple[Integers, Floats]:
    """Each trip's count, and that times its sampling weight. Counts that are not whole are such weights."""
    taken = {*map(plain_name, network.traveller_columns), plain_name(weight)}

    def present(*names: str) -> list[str]:
        return [name for name in names if name in table and plain_name(name) not in taken]

    counted, weighted = present(*_COUNTS), [weight] if weight else present("weight", "weights")
    known = taken | {*map(plain_name, counted[:1] + weighted)}
    for name in table.names:
        doubtful = plain_name(name) in map(plain_name, counted) or (
            not counted and _DOUBTFUL.fullmatch(plain_name(name))
        )
        if doubtful and plain_name(name) not in known and is_number(table.cell(name, 0)):
            advice = "Call a column of counts trips, and one of sampling weights weight. Rename any other."
            raise InputError(f"{table.source} does not say whether {name} counts the trips. {advice}")
    factors = np.ones((2, owner.max() + 1))
    for factor, names in zip(factors, (counted, weighted), strict=True):
        for name in names:
            if ((values := table.numbers(name)) < 0).any():
                raise table.error(int(values.argmin()), f"{name} is {values.min():g}. It must be 0 or more.")
            factor *= values[_same_in_each_trip(table, name, values, owner)]
    whole = (factors[0] % 1 == 0).all() and factors[0].sum() < 2**53
    return (factors[0] if whole else np.ones_like(factors[0])).astype(np.int64), factors.prod(axis=0)


def _travellers(table: Table, network: Network, owner: Integers) -> tuple[Integers, pd.DataFrame | None]:
    """Each trip's kind of traveller, and the distinct kinds."""
    if not (names := network.traveller_columns):
        return np.zeros(owner.max() + 1, np.int64), None
    if missing := [name for name in names if name not in table]:
        raise InputError(f"{network.no_column(missing[0])}; the trips have {', '.join(table.names[:30])}.")
    frame = to_frame(table, names, words=network.categories)
    for name in names:
        frame[name] = attribute(frame, name, np.arange(len(frame)), name in network.categories).array
        firsts = _same_in_each_trip(table, name, pd.factorize(frame[name])[0], owner)
    frame = frame.iloc[firsts]
    return frame.groupby(names, sort=False, observed=True).ngroup().to_numpy(), frame.drop_duplicates()


def _same_in_each_trip(table: Table, name: str, values: np.ndarray, owner: Integers) -> Integers:
    """Each trip's first row."""
    firsts = np.unique(owner, return_index=True)[1]
    if (differs := values != values[firsts][owner]).any():
        raise table.error(int(differs.argmax()), f"{name} changes within a trip. Correct or rename it.")
    return firsts
