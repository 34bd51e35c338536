"""What `epifem run` leaves in its folder."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from epifem.files import PathLike, replacing_files
from epifem.results.export.ownership import frames_in, require_own
from epifem.results.tables import write_csv

if TYPE_CHECKING:
    from epifem.results.result import Result

# Everything that `write_outputs` replaces, apart from its own files in frames/.
OUTPUTS = ("result.pvd", "totals.csv", "regions.csv", "overview.png", "report.html")


def output_files(folder: Path) -> list[Path]:
    """The paths that `write_outputs` would write over or delete."""
    return [*(folder / name for name in OUTPUTS), *frames_in(folder)]


def write_outputs(result: Result, folder: PathLike, title: str = "Simulated epidemic") -> list[Path]:
    """Write the files named in `OUTPUTS` and return their paths. Without regions, regions.csv has no rows."""
    folder = Path(folder).expanduser()
    require_own(output_files(folder))
    with replacing_files(folder) as draft:
        write_csv(result.table(), draft / "totals.csv")
        write_csv(result.table(by_region=True), draft / "regions.csv")
    result.to_paraview(folder)
    result.plot.overview(path=folder / "overview.png")
    result.to_html(folder / "report.html", title=title)
    return [folder / name for name in OUTPUTS]
