"""`mlirl report`: compare finished runs on one HTML page."""

import argparse
from functools import partial
from pathlib import Path


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="mlirl report",
        description="Compare deep runs on one self-contained HTML page, with a CSV of every seed beside it. "
        "Runs that differ only in their seed are averaged.",
    )
    add = partial(parser.add_argument, type=Path)
    add("folders", metavar="DIR", nargs="+", help="a run, or a folder with runs in it")
    add("-o", "--output", metavar="FILE.html", default="report.html", help="the page (default: report.html)")
    add("--markdown", metavar="FILE.md", help="also write the means as one table")
    add("--figure", metavar="FILE.png", help="also write the curves as one picture")
    options = parser.parse_args(argv)
    from mlirl.evaluation.report import report  # It loads Matplotlib, which --help need not wait for.

    table = report(options.folders, options.output, markdown=options.markdown, figure=options.figure)
    files = (options.output, options.output.with_suffix(".csv"), options.markdown, options.figure)
    print(f"{table}\nWrote {', '.join(str(file) for file in files if file)}")
