"""Tables of estimates, alone or side by side, as text, CSV or LaTeX."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mlirl._core.errors import InputError
from mlirl._io.files import write_text

Columns = Mapping[str, Any]  # an `Estimate` under each title
Block = list[list[str]]
LATEX_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
}


def summary_table(estimates: Any, *, style: str = "text") -> str:
    """Tabulate a fit, a list of fits, or a dict of them by title. `style` is "text", "csv" or "latex"."""
    writers = {"text": _text, "csv": _csv, "latex": _latex}
    if style not in writers:
        raise InputError(f"There is no table style {style!r}. Choose from {', '.join(writers)}.")
    if isinstance(estimates, list | tuple):
        estimates = {f"({number})": fit for number, fit in enumerate(estimates, start=1)}
    columns = estimates if isinstance(estimates, Mapping) else {estimates.method: estimates}
    if not columns:
        raise InputError("There is no fit to tabulate.")
    return writers[style]({str(title): fit for title, fit in columns.items()})


def coefficient_table(fit: Any) -> str:
    """One fit: a row for each parameter with its z test and interval, and then the facts of the fit."""
    rows = []
    for name, value, error, z, p_value, *interval in fit.to_frame().itertuples():
        if name in fit.unidentified:
            cells = ["", "not identified"]
        elif error > 0:
            cells = [_number(value), _number(error), f"{z:.2f}", f"{p_value:.3f}", *map(_number, interval)]
        else:
            cells = [_number(value), "fixed" if error == 0 else "n/a"]
        rows.append([name, *cells, *[""] * (6 - len(cells))])
    header = [fit.method, "estimate", "std. error", "z", "P>|z|", "[0.025", "0.975]"]
    facts = [f"{label}: {value}" for label, value in _facts(fit).items()]
    return "\n".join([*_aligned([[header], rows]), *facts, *_notes({"": fit})])


def write_summaries(estimates: Any, folder: Path, name: str = "summary") -> None:
    """Write the table as a .txt, a .csv and a .tex file."""
    for style, suffix in (("text", "txt"), ("csv", "csv"), ("latex", "tex")):
        write_text(folder / f"{name}.{suffix}", summary_table(estimates, style=style))


def write_frame(frame: Any, path: Path) -> None:
    """A DataFrame's columns as CSV."""
    write_text(path, csv_text([frame.columns, *frame.itertuples(index=False)]))


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Rows as CSV, with NaN left empty and no text that a spreadsheet would run as a formula."""
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows([_csv_cell(cell) for cell in row] for row in rows)
    return stream.getvalue()


def _csv_cell(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return "" if isinstance(cell, float) and math.isnan(cell) else cell


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "n/a"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def _parameter_rows(columns: Columns) -> Block:
    rows = []
    for name in dict.fromkeys(name for fit in columns.values() for name in fit.parameters):
        values, errors = [name], [""]
        for fit in columns.values():
            present = name in fit.parameters
            values.append(_number(fit.parameters[name]) if present and name not in fit.unidentified else "")
            error = _number(fit.standard_errors.get(name, 0))
            errors.append("(not identified)" if name in fit.unidentified else f"({error})" * present)
        rows += [values, errors]
    return rows


def _facts(fit: Any) -> dict[str, str]:
    likelihood, details = fit.log_likelihood, fit.details
    facts = {
        "Log-likelihood, choices": f"{likelihood.choices:.3f}",
        "Log-likelihood, transitions": f"{likelihood.transitions:.3f}",
        "Log-likelihood, outcomes": likelihood.outcomes and f"{likelihood.outcomes:.3f}",
        "Log-likelihood, total": f"{likelihood.total:.3f}",
        "Observations": str(fit.observations),
        "Units": str(fit.units),
        "Clusters": details.get("clusters"),
        "Discount": "gamma" in details and f"{details['gamma']:g}",
        "Objective": fit.objective,
        "Standard errors": fit.covariance_method,
        "Converged": "yes" if fit.converged else "NO",
    }
    return {label: str(value) for label, value in facts.items() if value}


def _fit_rows(columns: Columns) -> Block:
    facts = [_facts(fit) for fit in columns.values()]
    labels = dict.fromkeys(label for fact in sorted(facts, key=len, reverse=True) for label in fact)
    return [[label, *(fact.get(label, "") for fact in facts)] for label in labels]


def _notes(columns: Columns) -> list[str]:
    prefix = "Warning: " if len(columns) == 1 else "Warning ({}): "
    return [prefix.format(title) + note for title, fit in columns.items() for note in fit.warnings]


def _text(columns: Columns) -> str:
    lines = _aligned([[["", *columns]], _parameter_rows(columns), _fit_rows(columns)])
    return "\n".join(lines + _notes(columns)) + "\n"


def _aligned(blocks: list[Block]) -> list[str]:
    widths = [max(map(len, cells)) for cells in zip(*(row for block in blocks for row in block), strict=True)]
    lines = []
    for block in blocks:
        for label, *cells in block:
            padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
            lines.append("  ".join([label.ljust(widths[0]), *padded]).rstrip())
        lines.append("-" * (sum(widths) + 2 * (len(widths) - 1)))
    return lines


def _csv(columns: Columns) -> str:
    header = "model parameter estimate standard_error lower_95 upper_95 identified objective converged"
    rows: list[list[object]] = [[*header.split(), "log_likelihood_choices", "log_likelihood_total"]]
    for title, fit in columns.items():
        shared = [fit.objective, fit.converged, fit.log_likelihood.choices, fit.log_likelihood.total]
        for name, *figures in fit.to_frame().drop(columns=["z", "p_value"]).itertuples():
            rows.append([title, name, *figures, name not in fit.unidentified, *shared])
    return csv_text(rows)


def _latex(columns: Columns) -> str:
    def escape(text: str) -> str:
        return text.translate(str.maketrans(LATEX_ESCAPES))

    def cell(text: str) -> str:
        return "$-$" + escape(text[1:]) if text.startswith("-") else escape(text)

    lines = [r"\begin{tabular}{l" + "r" * len(columns) + "}", r"\hline"]
    for block in ([["", *columns]], _parameter_rows(columns), _fit_rows(columns)):
        lines += [" & ".join(map(cell, row)) + r" \\" for row in block] + [r"\hline"]
    lines.append(r"\end{tabular}")
    lines += [r"\par{\footnotesize " + escape(note) + "}" for note in _notes(columns)]
    return "\n".join(lines) + "\n"
