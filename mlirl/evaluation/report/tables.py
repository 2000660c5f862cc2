"""A report's figures as cells of text, as Markdown and as CSV."""

import math
import re
from collections.abc import Sequence

from mlirl.estimation.summary import csv_text
from mlirl.evaluation.report.groups import CREDIT, Group, Mean, Published, Section, method_name, share
from mlirl.evaluation.report.runs import Record

Table = list[dict[str, str]]

LEGEND = (
    "Figures are means over seeds, with 95% bootstrap intervals in brackets. A share is the return over that "
    "of the demonstrations; where the body is not theirs, it is over that of SAC on the true reward."
)
PAPER_LEGEND = (
    f"The paper's figures are from {CREDIT}; its steps are the budgets in the authors' code. "
    "Its simulator and its experts are not ours, so compare shares rather than returns."
)
_CSV_FIGURES = ("return_mean", "return_std", "expert_return", "random_return", "normalized_score")
_CSV_MEANS = {"return": "return_mean", "share": "share", "score": "normalized_score"}


def summary(section: Section, *, with_unmatched: bool) -> Table:
    """A row for each group and, if asked, for each of the paper's methods that has no group."""
    rows = [_summary_row(group) for group in section.groups]
    if with_unmatched and section.paper:
        for key, published in reversed(section.paper.methods.items()):
            if all(group.paper is not published for group in section.groups):
                row = dict.fromkeys(rows[0], "") | {"Method": method_name(*key.split())}
                rows.append(row | _paper_cells(published))
    return rows


def seeds(section: Section) -> Table:
    return [
        {
            "Method": group.label,
            "Seed": _seed(run),
            "Return": _amount(run.figures["return_mean"]),
            "Deviation over episodes": _amount(run.figures["return_std"]),
            "Share": _ratio(share(run)),
            "Score": _ratio(run.figures["normalized_score"]),
            "Steps": _count(run.figures["env_steps"]),
            "Time": _duration(run.figures["seconds"]),
            "Folder": str(run.folder),
        }
        for group in section.groups
        for run in group.runs
    ]


def without_empty_columns(table: Table) -> Table:
    kept = [column for column in table[0] if any(row[column] for row in table)]
    return [{column: row[column] for column in kept} for row in table]


def markdown(sections: Sequence[Section]) -> str:
    table = [
        {"Task": section.title, **row}
        for section in sections
        for row in summary(section, with_unmatched=False)
    ]
    if all(row["Share"] or not row["Score"] for row in table):  # To stay narrow, one scale is enough.
        table = [row | {"Score": ""} for row in table]
    table = without_empty_columns(table)
    legend = LEGEND + (f"\n{PAPER_LEGEND}" if "Paper's return" in table[0] else "")
    return f"{markdown_rows(table)}\n{legend}\n"


def markdown_rows(table: Table) -> str:
    texts = ("Task", "Method", "Folder", "Weight")
    rows = [list(table[0]), ["---" if column in texts else "---:" for column in table[0]]]
    rows += [[_escaped(cell) if key in texts else cell for key, cell in row.items()] for row in table]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def seeds_csv(sections: Sequence[Section]) -> str:
    """A row for each run, with its group's means and the paper's figures repeated beside it."""
    rows = []
    for section in sections:
        for group in section.groups:
            common: dict[str, object] = {"group_runs": len(group.runs)}
            for name, figure in _CSV_MEANS.items():
                columns = (f"group_{name}", f"group_{name}_low", f"group_{name}_high")
                common |= dict(zip(columns, group.mean(figure), strict=True))
            paper = group.paper or (None, None, None)
            common |= dict(zip(("paper_return", "paper_share", "paper_steps"), paper, strict=True))
            rows += [
                {"task": section.title, "group": group.label, "algo": run.algo, "reward": run.reward}
                | {"seed": run.seed, "reward_seed": run.reward_seed}
                | {key: run.figures[key] for key in _CSV_FIGURES}
                | {"share": share(run), "env_steps": round(run.figures["env_steps"])}
                | {"seconds": run.figures["seconds"], **common, "folder": str(run.folder)}
                for run in group.runs
            ]
    return csv_text([list(rows[0]) if rows else ["task", "group", "folder"], *(row.values() for row in rows)])


def _summary_row(group: Group) -> dict[str, str]:
    paper = _paper_cells(group.paper)
    return {
        "Method": group.label,
        "Seeds": str(len(group.runs)),
        "Share": _interval(group.mean("share"), ratio=True),
        "Paper's share": paper["Paper's share"],
        "Return": _interval(group.mean("return_mean"), ratio=False),
        "Paper's return": paper["Paper's return"],
        "Score": _interval(group.mean("normalized_score"), ratio=True),
        "Steps": _count(group.mean("env_steps").value),
        "Paper's steps": paper["Paper's steps"],
        "Time": _duration(group.mean("seconds").value),
    }


def _paper_cells(paper: Published | None) -> dict[str, str]:
    return {
        "Paper's share": _ratio(paper.share) if paper else "",
        "Paper's return": f"{paper.value:.0f}" if paper else "",
        "Paper's steps": _count(paper.steps) if paper and paper.steps else "",
    }


def _seed(run: Record) -> str:
    return str(run.seed) if run.reward_seed is None else f"{run.seed} (reward {run.reward_seed})"


def _interval(mean: Mean, *, ratio: bool) -> str:
    value, low, high = map(_ratio if ratio else _amount, mean)
    return f"{value} [{low}, {high}]" if low else value


def _ratio(value: float) -> str:
    return "" if math.isnan(value) else f"{value:z.2f}"


def _amount(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _count(value: float) -> str:
    size, unit = (1e6, "M") if value >= 999_500 else (1e3, "k") if value >= 1e3 else (1, "")
    return f"{value / size:.3g}{unit}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _escaped(text: str) -> str:
    # An underscore inside a word is plain text already.
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
