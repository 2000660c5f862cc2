"""The job `env=network`: fit, score other trips, and predict flows."""

from functools import partial
from pathlib import Path
from typing import Any

from mlirl._core.errors import InputError
from mlirl._io.files import save_figure
from mlirl.estimation.jobs.sources import Problem, Request, first_units
from mlirl.estimation.jobs.steps import fit_request, refuse_others, report, respelled
from mlirl.estimation.network.estimator import NetworkModel
from mlirl.estimation.summary import write_frame
from mlirl.settings.exact import NetworkSettings


def run_routes(request: Request, env: NetworkSettings, folder: Path) -> dict[str, Any]:
    """Write the summaries, flows.csv and flows.png, and return result.json's content."""
    if env.links_path is None or not isinstance(request.data, str):
        raise InputError(
            "env=network needs links, trips and a utility, as in env.links_path=links.csv "
            "env.moves_path=moves.csv demos.path=trips.csv 'env.utility=1 + km'."
        )
    if request.gamma not in (None, 1):
        raise InputError(f"Route choice has no discount. Leave out gamma={request.gamma}.")
    refuse_others(request)
    # Everything that can be refused is read before the fit, which may be long.
    model = NetworkModel(env.links_path, env.moves_path, env.utility, env.link, env.between)
    model.open_links(env.closed)
    if mapped := request.settings.plots and (env.nodes_path or model.nodes is not None):
        from mlirl.estimation.network.maps import link_lines

        link_lines(model, env.nodes_path)
    read = partial(model.read, unit=request.columns.unit, weight=request.columns.weight)
    trips, tested = read(request.data), read(env.test_path) if env.test_path else None
    model = model.changed(trips.travellers)
    model.changed(trips.travellers, links=env.changed_path)
    trips = first_units(trips, request.units)

    fit: Any = fit_request(model, trips, respelled(request, model.names))
    result, say = report(fit, request, Problem(model, trips, {}), folder), request.say
    if tested:
        total = fit.score(tested)
        mean = total / tested.weights.sum()
        result["held_out"] = {"trips": len(tested), "log_likelihood": total, "per_trip": mean}
        say(f"Held out: {mean:.4f} a trip, on {len(tested)} trips")
    flows = fit.flows(env.demand_path or trips, closed=env.closed, links=env.changed_path)
    write_frame(flows.reset_index(), folder / "flows.csv")
    if "change" in flows:
        say(f"\nThe largest changes in flow:\n{flows.loc[flows.change.abs().nlargest(8).index].round(1)}")
        say(f"Change in expected utility: {flows.attrs['welfare_change']:.4f} a trip")
    if mapped:
        save_figure(fit.plot_flows(flows, env.nodes_path), folder / "flows.png")
    return result | {"flows": flows.attrs}
