"""In what order does an epidemic reach the regions? Italy in 2020, or Ebola in West Africa, from one seed.

    python examples/arrival_order.py FOLDER

FOLDER holds provinces.geojson, provinces.csv, commuting.csv and cases_by_province.csv for Italy, or
districts.geojson and districts.csv for Ebola. The score is Spearman's correlation between the modelled and
the observed time of arrival. Nothing is fitted: every value below is a round figure that was set before any
score was seen. Only the order counts, so there are no interventions.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import spearmanr

import epifem as ef

FLOWS = {
    "infection": "S -> E: r0 / infectious * S * met(I, N)",
    "onset": "E -> I: E / latent",
    "removal": "I -> R: I / infectious",
}


@dataclass
class Outbreak:
    boundary: Path
    key: str
    regions: pd.DataFrame  # lon, lat, and the observed day of arrival
    seed: str
    parameters: dict[str, float]
    onsets: float  # how many there are at the arrival
    days: int
    trips: dict  # by the name of each kind of movement, its Trips or None


def italy(folder: Path) -> Outbreak:
    """The arrival is the 100th reported case, with one onset in ten reported."""
    table = pd.read_csv(folder / "provinces.csv", index_col="code", keep_default_na=False)
    cases = pd.read_csv(folder / "cases_by_province.csv", parse_dates=["date"])
    reached = cases[cases["cumulative_cases"] >= 100].groupby("code")["date"].min()
    table = table.assign(
        lon=table["capital_lon"], lat=table["capital_lat"], day=(reached - reached.min()).dt.days
    )
    census = ef.Trips(folder / "commuting.csv", "origin", "destination", "commuters")
    trips = {"census commuting": census, "gravity": ef.Trips.gravity(), "diffusion alone": None}
    rates = {"r0": 3.0, "latent": 3.0, "infectious": 4.0}
    return Outbreak(
        folder / "provinces.geojson", "name", table.set_index("name"), "Lodi", rates, 1000, 200, trips
    )


def ebola(folder: Path) -> Outbreak:
    """The arrival is the first case."""
    table = pd.read_csv(folder / "districts.csv", index_col="district", parse_dates=["week_reaching_1"])
    table["day"] = (table["week_reaching_1"] - table["week_reaching_1"].min()).dt.days
    trips = {"gravity": ef.Trips.gravity(), "radiation": ef.Trips.radiation(), "diffusion alone": None}
    rates = {"r0": 1.8, "latent": 10.0, "infectious": 6.0}
    return Outbreak(folder / "districts.geojson", "district", table, "Gueckedou", rates, 1, 700, trips)


def arrival(outbreak: Outbreak, domain: ef.Domain, trips: ef.Trips | None) -> pd.Series:
    """The modelled day in each region, or NaN if it never comes."""
    model = ef.Model(
        ["S", "E", "I", "R"],
        FLOWS,
        outbreak.parameters,
        diffusion={"E": 20.0, "I": 20.0},
        commuting=None if trips is None else ef.Commuting(trips),
    )
    start = {"S": "population", "I": {outbreak.seed: "10 * population / region_total(population)"}}
    result = ef.simulate(model, domain, start, t_end=outbreak.days, dt=0.25, save_every=1, record=[])
    onsets = result.regions["onset"].isel(path=0).cumsum("time").to_pandas()
    return onsets.apply(lambda so_far: np.interp(outbreak.onsets, so_far, so_far.index, right=np.nan))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("out", "arrival_order"))
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    arguments = parser.parse_args()
    outbreak = (italy if (arguments.folder / "provinces.csv").exists() else ebola)(arguments.folder)
    domain = ef.Domain.from_boundary(
        outbreak.boundary, nodes=2000 if arguments.quick else 10_000, regions=outbreak.key
    )
    domain = domain.with_fields(population=ef.Table(outbreak.boundary, outbreak.key, "population", "count"))

    lon, lat = (np.radians(outbreak.regions[name]) for name in ("lon", "lat"))
    cosine = np.sin(lat) * np.sin(lat[outbreak.seed]) + np.cos(lat) * np.cos(lat[outbreak.seed]) * np.cos(
        lon - lon[outbreak.seed]
    )
    orders = {name: arrival(outbreak, domain, trips) for name, trips in outbreak.trips.items()}
    orders["distance"] = 6371 * np.arccos(cosine.clip(-1, 1))
    observed = outbreak.regions["day"].drop(outbreak.seed).dropna()

    figure = Figure(figsize=(12, 3.3), layout="constrained")
    panels = figure.subplots(1, len(orders), sharey=True)
    for ax, (name, order) in zip(panels, orders.items(), strict=True):
        reached = order[observed.index].dropna()
        score = spearmanr(reached, observed[reached.index]).statistic
        print(f"{name}: {score:.2f} over {len(reached)} of {len(observed)} regions")
        ax.scatter(reached, observed[reached.index], s=12)
        ax.set_title(f"{name}: {score:.2f} ({len(reached)} of {len(observed)})", fontsize=10)
        ax.set_xlabel(f"km from {outbreak.seed}" if name == "distance" else "modelled day of arrival")
        ax.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("observed day of arrival")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / f"{arguments.folder.name}.png", dpi=130)


if __name__ == "__main__":
    main()
