"""Modules that have moved still import under their released paths. This is the one list of them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES = {
    "_core": ("checkout", "errors", "loop", "spaces", "version"),
    "_io": ("archives", "files", "rewards.graph", "tables"),
    "demos": ("shipped",),
    "sac": ("kernels",),
    "training": ("preparing", "runs.health", "runs.interrupts", "runs.plausibility", "runs.supervisor"),
    "irl.baselines": ("irl.airl", "irl.bc", "irl.f_irl", "irl.gail", "irl.iq_learn"),
    "irl.offline": ("irl.imagination", "irl.logged", "irl.world_model"),
}
MOVED = {
    **{
        f"mlirl.{old}": f"mlirl.{home}.{old.rpartition('.')[2]}"
        for home, olds in _HOMES.items()
        for old in olds
    },
    **{
        f"mlirl.evaluation.report_{part}": f"mlirl.evaluation.report.{part}"
        for part in ("groups", "page", "paper", "plots", "runs", "tables")
    },
    "mlirl.irl.offline_ml_irl": "mlirl.irl.offline.rule",
}


def _new_name(name: str) -> str | None:
    package, _, module = name.rpartition(".")
    return MOVED.get(name) or (f"{MOVED[package]}.{module}" if package in MOVED else None)


class _Redirect:
    """A finder and loader that hands out the moved module itself, so that its classes stay the same."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _new_name(name) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(str(_new_name(module.__name__)))


def install() -> None:
    sys.meta_path.insert(0, _Redirect())
