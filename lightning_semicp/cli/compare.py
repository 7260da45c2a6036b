"""`semicp compare`."""

import argparse

from lightning_semicp.reporting.compare import find_runs, plot_runs, print_runs, write_runs
from lightning_semicp.reporting.console import print_line
from lightning_semicp.serving.files import replacing


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="semicp compare", description="Set the runs below some folders side by side."
    )
    parser.add_argument("folders", metavar="DIR", nargs="+")
    parser.add_argument("--csv", metavar="FILE", help="also write the table here")
    parser.add_argument("--plot", metavar="FILE", help="also draw it, as .png or .svg")
    options = parser.parse_args(arguments[1:])

    runs, skipped = find_runs(options.folders)
    if runs:
        print_runs(runs)
    for name, reason in skipped.items():
        print_line(f"Skipped {name}: {reason}")
    if not runs:
        raise ValueError(f"No finished run lies below {', '.join(map(str, options.folders))}.")
    if options.csv:
        write_runs(runs, options.csv)
    if options.plot:
        with replacing(options.plot) as temporary:
            plot_runs(runs).savefig(temporary, format=temporary.suffix[1:] or "png")
