"""Maximum likelihood on a network."""

from dataclasses import replace
from typing import Any

import numpy as np

from mlirl.estimation.basics import Floats, Integers, flagged, listed, parameter_vector
from mlirl.estimation.inference import Maximum, covariance_method, infer
from mlirl.estimation.network.demand import Trips
from mlirl.estimation.network.fit import RouteFit
from mlirl.estimation.network.likelihood import Point, approach, finite_start, is_finite
from mlirl.estimation.network.model import Network
from mlirl.estimation.network.trips import read_trips, trips_table
from mlirl.estimation.result import LogLikelihood
from mlirl.estimation.settings import FitOptions, refuse_unused

_HONOURED = "standard_errors cluster bootstrap_draws tolerance max_iterations start fixed seed"


class NetworkModel(Network):
    """A network that `estimate` can fit. Made by `network_model`."""

    unit_column = None  # Trips need none, so the model reads a column of clusters itself.

    def read(self, trips: Any, *, unit: str = "unit", weight: str | None = None) -> Trips:
        return trips if isinstance(trips, Trips) else read_trips(trips_table(trips, self), self, unit, weight)

    def estimate(self, data: Any, *, method: str, options: FitOptions) -> RouteFit:
        """One linear solve gives the optimal policy here, so "nfxp" and "ml_irl" are the same estimator."""
        refuse_unused(method, options, model="A network", honoured=_HONOURED)
        trips = self.read(data).choosing()
        model = self.changed(trips.travellers, anew=True)
        names, matrix, offset = model.design
        fixed, free = parameter_vector(names, options.fixed), ~np.isin(names, list(options.fixed))
        sizes = np.array([np.median(np.abs(each[each != 0])) if each.any() else 1 for each in matrix.T[free]])
        jacobian = np.eye(len(names))[:, free] / sizes
        features, offset = matrix @ jacobian, offset + matrix @ fixed

        warnings, start = list(trips.warnings), parameter_vector(names, options.start)[free] * sizes
        if not (options.start and is_finite(trips, features @ start + offset)):
            start = finite_start(trips, features, offset)
            if options.start:
                warnings.append("The values are infinite at the start given, so the search began elsewhere.")
        first, rough_steps = approach(trips, features, offset, start)
        point, steps, converged = first.climb(min(options.tolerance, 1e-4), options.max_iterations or 200)
        if lost := flagged(np.array(names)[free].tolist(), point.unidentified & converged):
            warnings.append(
                f"The trips cannot identify {listed(lost)}: either other values give every route the same "
                "probability, or the likelihood rises without end, as for a kind of move that is never made. "
                "Drop or merge terms, hold one with estimation.fixed, or use a penalty."
                + ' If trips choose their first and last links too, give between="nodes".'
                * (self.between == "links" and len(lost) == len(sizes))
            )
        if not converged:
            warnings.append(
                f"The fit did not converge: after {steps} iterations the next step is "
                f"{point.step().distance:.2g} standard errors long. Raise estimation.max_iterations."
            )

        def refit(drawn: Integers) -> Floats | None:
            last, _, found = Point(trips.take(drawn), features, offset, point.theta).climb(1e-4, 100)
            lost_here = last.unidentified & ~point.unidentified
            return fixed + jacobian @ last.theta if found and not lost_here.any() else None

        # Only the Hessian can do without a row for every trip that a count stands for.
        weights = trips.weights / np.maximum(trips.counts, 1)
        weighted = bool((weights[trips.counts > 0] != 1).any())
        by_trip = covariance_method(options, weighted=weighted) not in ("hessian", "none")
        rows = trips.members if by_trip else np.flatnonzero(trips.counts)
        labels = trips.labels(options.cluster if isinstance(options.cluster, str) else None)
        if isinstance(options.cluster, str):
            options = replace(options, cluster={label: label for label in labels})
        maximum = Maximum(
            parameters=dict(zip(names, (fixed + jacobian @ point.theta).tolist(), strict=True)),
            scores=(point.scores * weights[:, None])[rows],
            inverse=point.covariance,
            jacobian=jacobian,
            unidentified=point.unidentified & converged,
            weights=weights[rows] if weighted else None,
            labels=[labels[row] for row in rows],
            refit=refit,
        )
        facts = route_facts(model, trips, point.value)
        facts |= {"converged": converged, "warnings": warnings}
        return infer(maximum, options, RouteFit, method=method, iterations=rough_steps + steps, **facts)


def network_model(
    links: Any, moves: Any = None, utility: str = "1", *, link: str = "link", between: str = "links"
) -> NetworkModel:
    """Route choice by recursive logit, for `estimate(model, trips)`.

    Args:
        links: a DataFrame or file with a row for each directed link, such as OSMnx's edges or a TNTP file,
            or a networkx graph.
        moves: the allowed moves, as `link`, `next_link` and their attributes. Without it, the links need
            `from_node` and `to_node`; every move at a node is then allowed, and has the attribute `u_turn`.
        utility: a formula for the utility of a move. A link's attribute, such as `km`, is that of the link
            entered, and `from_km` is that of the link left. Any other name is a column of the trips that
            describes the traveller, as in `toll:low_income`.
        link: the column of `links` that holds the ids. Without one, a link goes by its nodes.
        between: with "links", a trip's first and last links are given. With "nodes" they are chosen too.
    """
    return NetworkModel(links, moves, utility, link, between)


def route_facts(model: Network, trips: Trips, log_likelihood: float) -> dict[str, Any]:
    """The fields of an `Estimate` that any fit to these trips has."""
    details = {"gamma": 1.0, "links": len(model.links), "moves": len(model.moves), "between": model.between}
    details["destinations"] = len(np.unique(trips.destinations[trips.counts > 0]))
    return {
        "model": model,
        "log_likelihood": LogLikelihood(float(log_likelihood), 0.0),
        "observations": int(trips.counts @ trips.lengths),
        "units": len(trips),
        "details": details | {"traveller_columns": model.traveller_columns},
    }
