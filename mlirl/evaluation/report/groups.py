"""Runs that differ only in their seed form a group, and the groups of one task form a section.

Where Zeng, Hong and Garcia published a return for the same task and method, it stands beside the group.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlirl.evaluation.report.runs import Record, Task

CREDIT = (
    "Siliang Zeng, Mingyi Hong and Alfredo Garcia (2024), Structural Estimation of Markov Decision Processes "
    "in High-Dimensional State Space with Finite-Time Guarantees, Operations Research, "
    "doi:10.1287/opre.2022.0511, Tables 1 and 2"
)

_TABLE_1_METHODS = ("bc", "gail", "iq_learn", "f_irl", "ml_irl state_only", "ml_irl state_action", "expert")
_TABLE_1 = {
    "Hopper": (102.74, 2762.77, 3039.21, 3116.02, 3131.45, 3290.02, 3530.63),
    "HalfCheetah": (155.64, 3085.18, 4562.51, 4751.63, 4661.04, 4846.43, 5072.53),
    "Walker2d": (283.43, 3610.49, 4361.27, 4562.48, 4367.81, 4703.35, 5471.58),
    "Ant": (961.58, 2971.57, 4362.90, 5124.13, 4832.38, 5157.03, 5856.84),
    "Humanoid": (547.62, 3174.66, 5227.10, 5399.67, 5149.39, 5281.93, 5339.12),
}
# The budgets in the authors' code for ML-IRL.
_STEPS = {"Hopper": 1e6, "HalfCheetah": 3e6, "Walker2d": 5e6, "Ant": 3e6, "Humanoid": 3e6}

_TABLE_2_METHODS = ("iq_learn", "airl", "f_irl", "ml_irl state_only", "expert")
_TABLE_2 = {  # On Disabled-Ant, by where a frozen reward was learned.
    None: (-11.78, -5.39, 188.85, 221.51, 320.15),
    "CustomAnt-v0": (-1.04, 130.3, 156.45, 187.69, 320.15),
}

TASK_ORDER = tuple(_TABLE_1)
RESAMPLES = 10_000
METHODS = {
    "ml_irl": "ML-IRL",
    "offline_ml_irl": "Offline ML-IRL",
    "f_irl": "f-IRL",
    "iq_learn": "IQ-Learn",
    "airl": "AIRL",
    "gail": "GAIL",
    "bc": "BC",
    "expert": "SAC on the true reward",
}
_FORMS = {"state_action": "", "state_only": ", state only", "linear": ", linear"}
# A difference in these makes a comparison of two methods unequal, so it is always named.
_ACROSS_METHODS = re.compile(r"(source\.)?(demos\.|gamma$|device$|threads$)")
# Settings that follow from another are not named beside it.
_FOLLOWING = (
    ("recipe", "recipe."),
    ("source.recipe", "source.recipe."),
    ("demos.episodes", ("demos.return", "demos.digest")),
    ("source.demos.episodes", ("demos.return", "demos.digest")),
    ("demos.return", "demos.digest"),
    ("demos.actions", "demos.digest"),
)


class Published(NamedTuple):
    value: float
    share: float  # of the paper's expert, or in Table 2 of its agent on the true reward
    steps: float | None


class PaperRow(NamedTuple):
    setting: str
    methods: dict[str, Published]


def method_key(algo: str, reward: str) -> str:
    """The paper gives one figure for each baseline, and two for ML-IRL."""
    return f"{algo} {reward}" if algo == "ml_irl" else algo


def paper_row(task: Task) -> PaperRow | None:
    # Contact forces read zero in the paper's tasks. Any other change makes it a different task.
    if any(key != "include_cfrc_ext_in_observation" for key, _ in task.kwargs):
        return None
    family = re.sub(r"-v\d+$", "", task.env_id)
    if family in _TABLE_1 and task.reward_from is None:
        setting = f"Table 1: five demonstrations, {family}-v2"
        return _row(setting, _TABLE_1_METHODS, _TABLE_1[family], _STEPS[family])
    if task.env_id == "DisabledAnt-v0" and task.reward_from in _TABLE_2:
        setting = f"Table 2, {'reward' if task.reward_from else 'data'} transfer: one demonstration"
        return _row(setting, _TABLE_2_METHODS, _TABLE_2[task.reward_from], None)
    return None


def _row(setting: str, methods: tuple[str, ...], values: tuple[float, ...], steps: float | None) -> PaperRow:
    published = {
        method: Published(value, value / values[-1], steps if method.startswith("ml_irl") else None)
        for method, value in zip(methods, values, strict=True)
    }
    return PaperRow(setting, published)


class Mean(NamedTuple):
    value: float
    low: float  # NaN for a single seed
    high: float


def bootstrap(samples: np.ndarray) -> np.ndarray:
    """The mean over the first axis and the ends of its 95% percentile interval, stacked."""
    count = len(samples)
    if count == 1:
        return np.stack([samples[0], samples[0] * np.nan, samples[0] * np.nan])
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES) / count
    return np.stack([samples.mean(0), *np.percentile(weights @ samples, [2.5, 97.5], axis=0)])


@dataclass(frozen=True)
class Group:
    label: str
    runs: list[Record]
    paper: Published | None

    def mean(self, figure: str) -> Mean:
        """NaN unless every run has the figure."""
        values = [share(run) if figure == "share" else run.figures[figure] for run in self.runs]
        return Mean(*map(float, bootstrap(np.sort(values))))


@dataclass(frozen=True)
class Section:
    title: str
    groups: list[Group]
    paper: PaperRow | None


def share(run: Record) -> float:
    """The return over the demonstrations', or for another body over that of SAC on the true reward."""
    if not run.same_body:
        return run.figures["share_of_true_reward"]
    expert = run.figures["expert_return"]  # A ratio to a return of 0 or less would mean nothing.
    is_comparable = run.scored and expert > 0 and run.algo != "expert"
    return run.figures["return_mean"] / expert if is_comparable else math.nan


def method_name(algo: str, reward: str = "state_action") -> str:
    return METHODS.get(algo, algo) + ("" if algo == "bc" else _FORMS[reward])  # BC has no reward.


def make_sections(records: Sequence[Record]) -> list[Section]:
    by_task: dict[Task, dict[tuple, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for run in sorted(records, key=lambda run: (run.reward_seed or 0, run.seed)):
        by_task[run.task][run.algo, run.reward, frozenset(run.settings.items())].append(run)
    sections = []
    for task in sorted(by_task, key=_task_order):
        members, row = list(by_task[task].values()), paper_row(task)
        labels = _labels([runs[0] for runs in members])
        groups = [
            Group(label, runs, row.methods.get(method_key(runs[0].algo, runs[0].reward)) if row else None)
            for label, runs in zip(labels, members, strict=True)
        ]
        groups.sort(key=lambda group: (_method_order(group.runs[0]), _natural(group.label)))
        sections.append(Section(_title(task, list(by_task)), groups, row))
    return sections


def _method_order(run: Record) -> tuple[int, str, int]:
    return [*METHODS, run.algo].index(run.algo), run.algo, list(_FORMS).index(run.reward)


def _natural(text: str) -> list[tuple[float, str]]:
    """Sorts width=64 before width=128."""
    parts = re.split(r"(\d+(?:\.\d+)?(?:e-?\d+)?)", text)
    return [(float(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)]


def _task_order(task: Task) -> tuple:
    family = task.env_id.rpartition("-v")[0]
    return [*TASK_ORDER, family].index(family), task.env_id, task.kwargs, task.reward_from or ""


def _title(task: Task, tasks: list[Task]) -> str:
    variants = [dict(other.kwargs) for other in tasks if other.env_id == task.env_id]
    differing = _differing(variants)
    title = " ".join([task.env_id, *(f"{key}={value}" for key, value in task.kwargs if key in differing)])
    if task.reward_from is None:
        return title
    return f"{title}, frozen reward" + f" from {task.reward_from}" * (task.reward_from != task.env_id)


def _differing(settings: list[dict[str, str]]) -> set[str]:
    keys = {key for entry in settings for key in entry}
    return {key for key in keys if len({entry.get(key) for entry in settings}) > 1}


def _labels(runs: list[Record]) -> list[str]:
    """Name each group by its method, and by what sets it apart from the others of that method."""
    learners = [run.settings for run in runs if run.algo != "expert"]
    unequal = {key for key in _differing(learners) if _ACROSS_METHODS.match(key)}
    labels = []
    for run in runs:
        siblings = [other.settings for other in runs if (other.algo, other.reward) == (run.algo, run.reward)]
        keys = _differing(siblings) | (unequal & set(run.settings))
        for cause, effect in _FOLLOWING:
            if cause in keys:
                peers = siblings if "recipe" in cause else learners
                alike = [entry for entry in peers if entry.get(cause) == run.settings.get(cause)]
                keys -= {key for key in keys - _differing(alike) if key.startswith(effect)}
        keys -= {"demos.actions", "demos.ranking"} - set(run.settings)  # The usual goes without saying.
        named = " ".join(f"{key}={run.settings.get(key, 'unset')}" for key in sorted(keys))
        labels.append(method_name(run.algo, run.reward) + (f" ({named})" if named else ""))
    return labels
