"""Fit an SEIR model with the March 2020 lockdown to an Italian region's provinces, and predict 14 days.

    python examples/fit_provinces.py FOLDER

FOLDER holds four files for one region:

provinces.geojson        outlines with `prov_name` and ISTAT codes, from github.com/openpolis/geojson-italy
municipality_points.csv  `lon`, `lat` and `population_2011` of each municipality, from the same source
province_population.csv  `codice_provincia` and `Totale`, from ISTAT, as at github.com/ondata/covid19italia
cases_by_province.csv    the rows of `dati-province` at github.com/pcm-dpc/COVID-19 (Protezione Civile)

All are published under CC-BY. The model is chosen by AIC, from the counts up to --until alone.
"""

import argparse
import dataclasses
import functools
import warnings
from pathlib import Path

import pandas as pd

import epifem as ef

START = "2020-02-15"
LOCKDOWN, FACTORIES_CLOSED = "2020-03-09", "2020-03-23"
# Cases alone cannot tell a low reporting fraction from a strong lockdown, so one in ten is assumed.
REPORTING = 0.1
MODEL = ef.Model(
    compartments=["S", "E", "I", "R"],
    flows={
        "infection": "S -> E: beta * S * I / N",
        "onset": "E -> I: E / 4",
        "removal": "I -> R: I / 5",
    },
    parameters={"beta": 0.6, "lockdown": 0.5, "closure": 0.7},
    diffusion={"E": 2.0, "I": 2.0},
    residence="population",
    interventions=[
        ef.Change("beta", start=LOCKDOWN, factor="lockdown"),
        ef.Change("beta", start=FACTORIES_CLOSED, factor="closure"),
        ef.Change("diffusion", start=LOCKDOWN, factor=0.3),
    ],
)
BOUNDS = {"beta": (0.1, 3), "lockdown": (0.02, 1), "closure": (0.1, 2), "initial.E": (0.01, 1e5)}
# What may differ between provinces, in each candidate.
CANDIDATES = [
    ["initial.E"],
    ["initial.E", "beta"],
    ["initial.E", "beta", "lockdown"],
    ["initial.E", "beta", "lockdown", "closure"],
]


def make_domain(folder, nodes):
    domain = ef.Domain.from_boundary(folder / "provinces.geojson", nodes=nodes, regions="prov_name")
    towns = ef.Points(folder / "municipality_points.csv", "population_2011", radius=4)
    census = folder / "province_population.csv"
    people = ef.Table(
        census, "codice_provincia", "Totale", "count", proportional_to=domain.evaluate(towns) + 1
    )
    return domain.with_fields(population=people)


def fit(model, domain, initial, cases, bounds, **options):
    options |= {
        "flows": "removal",
        "reporting": REPORTING,
        "likelihood": "negative_binomial",
        "start_date": START,
        "dt": 0.5,
    }
    return ef.fit(model, domain, initial, cases, bounds, **options)


def shared_out(table, mixed, shares):
    """What the well-mixed fit expects in the intervals of `table`, by each province's share of the people."""
    days = pd.RangeIndex(int(table["since"].min()), int(table["time"].max()) + 1)
    counts = pd.DataFrame({"day": days, "cases": 1})
    daily = mixed.predict(ef.Cases(counts, "day", "cases", "incidence")).set_index("time")["expected"]
    running = daily.cumsum()
    return (running[table["time"]].to_numpy() - running[table["since"]].to_numpy()) * table["region"].map(
        shares
    )


def errors(table, days):
    """Each province's mean absolute error in cases a day, after summing over spans of `days`."""
    gaps = table[["expected", "baseline"]].sub(table["observed"], axis=0)
    spans = (table["time"].max() - table["time"]) // days
    length = table["time"].max() - table["since"].min()
    return gaps.groupby([table["region"], spans]).sum().abs().groupby("region").sum() / length


@functools.cache
def note(text):
    print(f"Note: {text}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--until", default="2020-04-15", help="the last date to fit")
    parser.add_argument("--quick", action="store_true", help="a coarse mesh and the simplest model")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/fit_provinces"))
    arguments = parser.parse_args()
    warnings.showwarning = lambda message, *_: note(str(message))

    domain = make_domain(arguments.folder, 150 if arguments.quick else 600)
    population = domain.fields["population"]
    shares = {
        name: domain.integrate(population * (domain.node_regions == k))
        for k, name in enumerate(domain.regions)
    }
    people = sum(shares.values())
    shares = {name: count / people for name, count in shares.items()}
    source = arguments.folder / "cases_by_province.csv"
    # The provincial counts of the first week catch up on earlier cases.
    known = ef.Cases(
        source,
        "data",
        "totale_casi",
        "cumulative",
        "codice_provincia",
        start="2020-02-27",
        end=arguments.until,
    )

    codes = pd.read_csv(arguments.folder / "province_population.csv")["codice_provincia"].tolist()
    everywhere = dataclasses.replace(known, key=None, where={"codice_provincia": codes}, repeats="sum")
    mixed_model = MODEL.replace(diffusion={}, residence=None, interventions=MODEL.interventions[:2])
    mixed = fit(mixed_model, ef.Domain.well_mixed(), {"S": people, "E": 1000}, everywhere, BOUNDS, starts=4)
    print(f"Well mixed: {mixed}\n")

    fits = []
    model = MODEL.with_parameters({name: mixed.values[name] for name in MODEL.parameters})
    initial = {"S": population, "E": population * mixed.values["initial.E"] / people}
    for regional in CANDIDATES[: 1 if arguments.quick else None]:
        bounds = BOUNDS | {"diffusion": (0.01, 100)}
        fits.append(fit(model, domain, initial, known, bounds, by_region=regional, starts=1))
        print(f"With {', '.join(regional)} by province: AIC {fits[-1].aic:.1f}\n")
    best = min(fits, key=lambda each: each.aic)
    print(best)

    end = pd.Timestamp(arguments.until) + pd.Timedelta(days=14)
    ahead = best.predict(dataclasses.replace(known, start=arguments.until, end=end))
    tables = {
        name: each.assign(baseline=shared_out(each, mixed, shares))
        for name, each in (("fit", best.table), ("prediction", ahead))
    }
    arguments.output.mkdir(parents=True, exist_ok=True)
    for span, days in (("daily", 1), ("weekly", 7)):
        report = pd.concat({name: errors(table, days) for name, table in tables.items()}, axis=1)
        report = report.rename(columns={"expected": "spatial", "baseline": "well mixed"})
        report.loc["mean"] = report.mean()
        report.to_csv(arguments.output / f"errors_{span}.csv")
        print(f"\nMean absolute error of the {span} counts, in cases a day\n{report.round(1)}")
    best.plot(arguments.output / "fit.png", prediction=ahead)


if __name__ == "__main__":
    main()
