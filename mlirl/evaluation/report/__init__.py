"""One page that compares many runs."""

import logging
from codecs import BOM_UTF8
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from mlirl._core.errors import InputError
from mlirl._io.files import PathLike, atomic_write, writing
from mlirl.evaluation.report.groups import make_sections
from mlirl.evaluation.report.page import page
from mlirl.evaluation.report.plots import overview_png
from mlirl.evaluation.report.runs import find_runs, find_weights
from mlirl.evaluation.report.tables import markdown as markdown_table
from mlirl.evaluation.report.tables import markdown_rows, seeds_csv
from mlirl.runs import Run

log = logging.getLogger(__name__)

_NOTES_SHOWN = 10


def report(
    runs: Run | PathLike | Sequence[Run | PathLike],
    output: PathLike = "report.html",
    *,
    markdown: PathLike | None = None,
    figure: PathLike | None = None,
) -> str:
    """Compare deep runs on one HTML page, with a CSV of every seed beside it. Returns the means in Markdown.

    Args:
        runs: Runs, or folders with runs in them. Those that differ only in their seed are averaged.
        output: The page. The CSV takes the same name.
        markdown: Where to write the table of means too.
        figure: Where to write the curves as one PNG picture.
    """
    listed = runs if isinstance(runs, Sequence) and not isinstance(runs, str) else [runs]
    folders = [run.folder if isinstance(run, Run) else Path(run).expanduser() for run in listed]
    output = _ending_in(".html", "output", output)
    markdown = _ending_in(".md", "markdown", markdown) if markdown else None
    figure = _ending_in(".png", "figure", figure) if figure else None
    _check_is_no_data(output.with_suffix(".csv"))
    records, notes = find_runs(folders)
    weights = find_weights(folders)
    # A run with no environment has weights, but no return to compare.
    notes = [note for note in notes if note.folder not in weights or "return_mean" not in note.text]
    for note in notes[:_NOTES_SHOWN]:
        log.warning("%s: %s", *note)
    if len(notes) > _NOTES_SHOWN:
        log.warning("There are %d more such folders.", len(notes) - _NOTES_SHOWN)
    if not records and not weights:
        raise InputError(
            f"There is no finished deep run in {', '.join(map(str, folders))}. "
            "A run's folder has run.json and result.json."
        )
    sections = make_sections(records)
    rows = [{"Folder": str(folder), **row} for folder, own in weights.items() for row in own]
    tables = [markdown_table(sections)] if sections else []
    table = "\n".join([*tables, markdown_rows(rows)] if rows else tables)
    files: dict[Path, str | bytes] = {
        output: page(sections, notes, weights),
        output.with_suffix(".csv"): seeds_csv(sections),
    }
    if markdown:
        files[markdown] = table
    if figure and sections:
        files[figure] = overview_png(sections)
    for path, content in files.items():
        with writing(path), atomic_write(path) as stream:
            # A folder's name need not be valid Unicode.
            stream.write(content if isinstance(content, bytes) else content.encode(errors="replace"))
    return table


def _check_is_no_data(file: Path) -> None:
    """The user named only the page, so the CSV beside it may replace nothing but an earlier report's."""
    with suppress(OSError), file.open("rb") as stream:
        if not stream.readline(100).removeprefix(BOM_UTF8).startswith(b"task,group,"):
            raise InputError(f"The report's table would replace {file}. Give the page another name.")


def _ending_in(ending: str, name: str, given: PathLike) -> Path:
    if (path := Path(given).expanduser()).suffix.lower() != ending:
        raise InputError(f"The {name} is {path}, but must name a file that ends in {ending}.")
    return path
