"""The report as one HTML page, which loads nothing and runs nothing."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

from mlirl._core.version import VERSION
from mlirl.evaluation.report.groups import Section
from mlirl.evaluation.report.plots import section_svg
from mlirl.evaluation.report.runs import Note
from mlirl.evaluation.report.tables import LEGEND, PAPER_LEGEND, Table, seeds, summary, without_empty_columns

_TEXT_COLUMNS = ("Method", "Folder", "Why", "Setting", "Value", "Weight")
_CSS = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 1120px;
       margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 2.5rem 0 .3rem; padding-top: 1rem; border-top: 1px solid #d0d7de; overflow-wrap: anywhere; }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.2rem; }
a { color: #2a5d94; }
img { width: 100%; min-width: 640px; margin-top: 1rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #e6e9ed; vertical-align: top; }
th { border-bottom-color: #8c959f; vertical-align: bottom; }
td { white-space: nowrap; }
.text { text-align: left; white-space: normal; overflow-wrap: anywhere; min-width: 11rem; }
.paper { background: #f6f3ea; }
.aside { color: #57606a; font-size: 13px; }
summary { cursor: pointer; color: #2a5d94; margin: .4rem 0; }
"""
_METHOD = (
    "A score is 0 for a random policy and 1 for the demonstrations. An interval resamples the seeds, so with "
    "few of them it is too narrow, and one seed has none. In the plots a thin line is one seed, a thick line "
    "the mean, and a dot the final policy, which the tables give. Steps are the simulator's, and time is the "
    "whole command's, so it compares only runs that had equal machines to themselves."
)


def page(sections: Sequence[Section], notes: Sequence[Note], weights: Mapping[Path, Table]) -> str:
    folders = [run.folder for section in sections for group in section.groups for run in group.runs]
    runs = len(folders) + len(weights.keys() - set(folders))
    links = [f'<a href="#task-{index}">{escape(section.title)}</a>' for index, section in enumerate(sections)]
    body = [_section(index, section, sections) for index, section in enumerate(sections)]
    if weights:
        links.append('<a href="#weights">Weights</a>')
        body.append('<h2 id="weights">Weights</h2>')
        body += [f"<h3>{escape(str(folder))}</h3>\n{_table(rows)}" for folder, rows in weights.items()]
    if notes:
        links.append(f'<a href="#notes">Left out or incomplete ({len(notes)})</a>')
        listing = _table([{"Folder": str(note.folder), "Why": note.text} for note in notes])
        body.append(f'<h2 id="notes">Left out or incomplete</h2>\n{listing}')
    legends = [f"{LEGEND} {_METHOD}"]
    if any(section.paper for section in sections):
        legends.append(PAPER_LEGEND)
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<meta http-equiv="Content-Security-Policy" '
            "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
            f'<meta name="generator" content="mlirl {VERSION}">',
            f"<title>mlirl report</title>\n<style>{_CSS}</style>\n</head>\n<body>",
            f"<h1>mlirl report: {runs} run{'s' * (runs != 1)}</h1>",
            f"<nav>{' '.join(links)}</nav>",
            *(f'<p class="aside">{escape(legend)}</p>' for legend in legends),
            *body,
            "</body>\n</html>\n",
        ]
    )


def _section(index: int, section: Section, sections: Sequence[Section]) -> str:
    picture = base64.b64encode(section_svg(section, sections)).decode()
    description = escape(f"Return on {section.title} against simulator steps and against wall time")
    return "\n".join(
        [
            f'<h2 id="task-{index}">{escape(section.title)}</h2>',
            f'<p class="aside">{escape(_data(section))}</p>',
            _table(summary(section, with_unmatched=True)),
            f'<div class="scroll"><img alt="{description}" src="data:image/svg+xml;base64,{picture}"></div>',
            f"<details open><summary>Every seed</summary>\n{_table(seeds(section))}</details>",
            f"<details><summary>Settings</summary>\n{_table(_settings(section))}</details>",
        ]
    )


def _data(section: Section) -> str:
    """What each side learned from, since equal tasks do not make equal data."""
    settings = [group.runs[0].settings for group in section.groups]
    counts = {entry.get("demos.episodes") or entry.get("source.demos.episodes") for entry in settings}
    ours = " or ".join(sorted(filter(None, counts)))
    parts = [f"Demonstrations in these runs: {ours}." if ours else ""]
    return " ".join([*parts, f"The paper's {section.paper.setting}." if section.paper else ""]).strip()


def _settings(section: Section) -> Table:
    settings = [(group.label, group.runs[0].settings) for group in section.groups]
    task = section.groups[0].runs[0].task
    rows = [{"Setting": f"env.kwargs.{key}", "Value": value} for key, value in task.kwargs]
    for key in sorted({key for _, entry in settings for key in entry}):
        values = {label: entry[key] for label, entry in settings if key in entry}
        same = len(values) == len(settings) and len(set(values.values())) == 1
        each = "; ".join(f"{label}: {value}" for label, value in values.items())
        rows.append({"Setting": key, "Value": next(iter(values.values())) if same else each})
    return rows


def _table(table: Table) -> str:
    def cell(tag: str, column: str, text: str) -> str:
        kind = "text" if column in _TEXT_COLUMNS else "paper" if column.startswith("Paper") else None
        return (f'<{tag} class="{kind}">' if kind else f"<{tag}>") + f"{escape(text)}</{tag}>"

    if not table:
        return ""
    table = without_empty_columns(table)
    head = "".join(cell("th", column, column) for column in table[0])
    rows = "".join(f"<tr>{''.join(cell('td', *item) for item in row.items())}</tr>\n" for row in table)
    return (
        f'<div class="scroll"><table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{rows}</tbody></table></div>'
    )
