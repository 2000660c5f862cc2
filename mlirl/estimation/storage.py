"""Fits on disk, without pickle: one npz archive of arrays, with a JSON header that gives their structure.

The header holds numbers, text, lists, dicts, sparse matrices, DataFrames, and objects of the `CLASSES`.
Objects stand in one list, each after those that it holds, and once however often it is met.
An object is stored as the keywords that build it again: by default the fields of a dataclass or a named
tuple. A class may instead define `stored()` to give them, and the classmethod `restored` to take them.
"""

import builtins
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl._io.archives import read_archive, reading, write_archive
from mlirl._io.files import PathLike

VERSION = 1
FILE_NAME = "fit.npz"

# The keys, and each class's keywords, are part of the format. The paths are not, so classes may move.
CLASSES = {
    "estimate": "estimation.result.Estimate",
    "log_likelihood": "estimation.result.LogLikelihood",
    "mdp": "tabular.mdp.MDP",
    "choice_model": "estimation.model.ChoiceModel",
    "visits": "estimation.model.Visits",
    "evidence": "estimation.evidence.Evidence",
    "paths": "estimation.evidence.Paths",
    "frequencies": "estimation.evidence.Frequencies",
    "panel": "estimation.panel.Panel",
    # Models from tables.
    "expression": "estimation.formulas.Expression",
    "formula": "estimation.formulas.Formula",
    "grid": "estimation.from_data.grid.Grid",
    "rule": "estimation.from_data.laws.Rule",
    "lookup": "estimation.from_data.laws.Lookup",
    "reader": "estimation.from_data.reading.Reader",
    "utility": "estimation.from_data.utility.Utility",
    "outcome": "estimation.from_data.utility.Outcome",
    "clock": "estimation.from_data.description.Clock",
    "description": "estimation.from_data.description.Description",
    "table_model": "estimation.from_data.model.TableModel",
    "tabulated": "estimation.from_data.tabulated.Tabulated",
    # Life cycles.
    "life_model": "estimation.from_data.life.model.LifeModel",
    "life_sample": "estimation.from_data.life.model.Sample",
    # Continuous states.
    "continuous_model": "estimation.from_data.continuous.ContinuousModel",
    "choices": "estimation.weights.task.Choices",
    "moves": "estimation.weights.dynamics.Transitions",
    # Networks.
    "network_model": "estimation.network.estimator.NetworkModel",
    "route_fit": "estimation.network.fit.RouteFit",
    # Hidden states and flexible utilities.
    "neural_network": "estimation.flexible.neural.Network",
    "neural_utility": "estimation.flexible.choices.WithNetwork",
    "state_inputs": "estimation.flexible.choices.StateInputs",
    "move_inputs": "estimation.flexible.routes.MoveInputs",
    "hidden_fit": "estimation.hidden.result.HiddenFit",
    "hidden_model": "estimation.hidden.model.HiddenModel",
    "hidden_options": "estimation.hidden.specification.HiddenOptions",
    "hidden_specification": "estimation.hidden.specification.Specification",
    "hidden_table": "estimation.hidden.tables.TableSpecification",
    "signal_dynamics": "estimation.hidden.tables.SignalDynamics",
    "belief_policy": "estimation.hidden.policy.BeliefPolicy",
    "bus_dynamics": "estimation.hidden.buses.BusDynamics",
    "free_dynamics": "estimation.hidden.dynamics.FreeDynamics",
    "known_dynamics": "estimation.hidden.dynamics.KnownDynamics",
    "sensor_dynamics": "estimation.hidden.dynamics.SensorDynamics",
}


def save(content: Any, path: PathLike) -> None:
    writer = _Writer()
    header = {"content": writer.encode(content), "objects": writer.objects}
    write_archive(_file(path), "fit", VERSION, header, writer.arrays, compress=True)


def load(path: PathLike) -> Any:
    file = _file(path)
    header, arrays = read_archive(file, "fit", VERSION)
    built: list[Any] = []
    with reading(file):
        for key, keywords in header["objects"]:
            module, _, name = CLASSES[key].rpartition(".")
            maker = getattr(import_module(f"mlirl.{module}"), name)
            built.append(getattr(maker, "restored", maker)(**_decode(keywords, arrays, built)))
        return _decode(header["content"], arrays, built)


def _file(path: PathLike) -> Path:
    """A path without a suffix is a folder, unless it is a file already."""
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() or not (path.suffix or path.is_file()) else path


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.objects: list[tuple[str, Any]] = []
        self.seen: dict[int, tuple[int, Any]] = {}
        self.names = {f"mlirl.{path}": name for name, path in CLASSES.items()}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if name := self.names.get(f"{type(value).__module__}.{type(value).__name__}"):
            return self._object(name, value)
        if type(value) in (list, tuple, set):
            return {type(value).__name__: [self.encode(each) for each in value]}
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(key), self.encode(each)] for key, each in value.items()]}
        if sparse.issparse(value):
            value = sparse.csr_array(value)
            return {"sparse": self.encode([value.data, value.indices, value.indptr, value.shape])}
        if isinstance(value, pd.DataFrame):
            columns = {name: column.array for name, column in value.items()}
            return {"frame": self.encode([columns, value.index, value.attrs])}
        if isinstance(value, pd.Categorical):
            return {"categories": self.encode([value.codes, value.categories, value.ordered])}
        if isinstance(value, pd.Index):
            return {"index": self.encode([value.to_numpy(), list(value.names)])}
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return {"column": self.encode([np.asarray(value), str(value.dtype)])}
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, np.ndarray) and value.dtype == object:
            return {"objects": self.encode([value.ravel().tolist(), value.shape])}
        if isinstance(value, np.ndarray):
            self.arrays[key := f"array_{len(self.arrays)}"] = value
            return {"array": key}
        raise InputError(f"This fit cannot be saved, since it holds a {type(value).__name__}.")

    def _object(self, name: str, value: Any) -> Any:
        if id(value) in self.seen:
            return {"object": self.seen[id(value)][0]}
        if hasattr(value, "stored"):
            keywords = value.stored()
        elif is_dataclass(value):
            keywords = {each.name: getattr(value, each.name) for each in fields(value) if each.init}
        elif name == "mdp":
            keywords = {"transitions": value.transitions, "rewards": value.rewards}
        else:
            keywords = value._asdict()
        self.objects.append((name, self.encode(keywords)))
        self.seen[id(value)] = len(self.objects) - 1, value  # Holding it keeps its id from being used again.
        return {"object": len(self.objects) - 1}


def _decode(node: Any, arrays: Mapping[str, np.ndarray], built: list[Any]) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    match kind:
        case "array":
            return arrays[content]
        case "object":
            return built[content]
        case "list" | "tuple" | "set":
            return getattr(builtins, kind)(_decode(each, arrays, built) for each in content)
        case "dict":
            return {_decode(key, arrays, built): _decode(each, arrays, built) for key, each in content}
    parts = _decode(content, arrays, built)
    match kind:
        case "sparse":
            matrix = sparse.csr_array(tuple(parts[:3]), shape=parts[3])
            matrix.check_format(full_check=True)  # SciPy's kernels trust the indices.
            return matrix
        case "frame":
            frame = pd.DataFrame(parts[0], index=parts[1])
            frame.attrs = parts[2]
            return frame
        case "categories":
            return pd.Categorical.from_codes(*parts)
        case "index":
            return pd.Index(parts[0].tolist() if len(parts[1]) > 1 else parts[0]).set_names(parts[1])
        case "column":
            return pd.array(parts[0], dtype=parts[1])
        case "objects":
            return np.fromiter(parts[0], dtype=object, count=len(parts[0])).reshape(parts[1])
    raise ValueError(f"unknown entry {kind}")
