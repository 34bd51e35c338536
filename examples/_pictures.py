"""The command line of the examples that draw a paper's figures."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt


def draw(figures, name, description, quick):
    """Save each (name, figure) that `figures(quick)` gives. `quick` says what --quick leaves out."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("out", name), help="folder for the pictures"
    )
    parser.add_argument("--quick", action="store_true", help=quick)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})
    for stem, figure in figures(arguments.quick):
        figure.savefig(arguments.output / f"{stem}.png", dpi=130)
        print("Wrote", arguments.output / f"{stem}.png")
