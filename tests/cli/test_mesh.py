from pathlib import Path

import pytest
from click.testing import CliRunner

from epifem import Domain
from epifem.cli import main

DATA = Path(__file__).parents[2] / "examples/data"


def mesh(*words):
    return CliRunner().invoke(main, ["mesh", str(DATA / "districts.geojson"), *map(str, words)])


def test_the_summary_describes_the_saved_domain(tmp_path):
    where = "--where", "code=3", "--where", "code=04"
    refine = "--refine", f"{DATA / 'towns.csv'}:people"
    result = mesh("--size", 5, "--regions", "name", *where, *refine, "-o", tmp_path / "a.nc")
    assert result.exit_code == 0, result.output
    domain = Domain.read(tmp_path / "a.nc")
    assert domain.regions == ("Port Royal", "Saint-Éloi")
    lines = {line[:18].strip(): line[18:] for line in result.stdout.splitlines()}
    assert lines["Nodes"] == str(len(domain.points)) and lines["Connected pieces"] == "1"
    assert lines["Area"] == f"{domain.measure:,.7g} km2" and "Wrong-sign edges" in lines


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--size", 0.001), "the limit is"),
        (("--where", "name"), "has no value"),
        (("--crs", "x"), "coordinate system"),
    ],
)
def test_refusals(words, message):
    result = mesh(*words)
    assert result.exit_code == 2 and message in result.stderr
