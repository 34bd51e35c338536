"""Forecast each province's reported cases 1 to 4 weeks ahead, every week from September to December 2020.

FOLDER holds, for any country:
    provinces.csv           code, name, population
    provinces.geojson       a polygon for each province, with its code
    commuting.csv           origin, destination, commuters (provinces by their codes)
    cases_by_province.csv   date, code, cumulative_cases

The model is an SEIR metapopulation tied by commuting. Its reproduction number is the product of a national
factor and each province's own, which both drift and return to 1. A block particle filter follows them. The
script chooses their strengths by backtests on the weeks before September, and then leaves them alone.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import epifem as ef

FIRST, LAST = pd.Timestamp("2020-09-01"), pd.Timestamp("2020-12-31")
STAGE = 3.0  # days, latent and then infectious
# Where the search starts: the drifts per square root of a day, their time to return in days, and the
# negative binomial's size.
GUESS = {"national": 0.05, "local": 0.05, "memory": 20.0, "size": 20.0}


def read(folder):
    """Each province's people, the commuters, and the cases of each week up to a Saturday."""
    provinces = pd.read_csv(folder / "provinces.csv", dtype={"code": str}, keep_default_na=False)
    names = provinces["name"].where(~provinces["name"].duplicated(keep=False), provinces["code"])
    named = dict(zip(provinces["code"].str.lstrip("0"), names, strict=True))

    def table(name, *codes):
        found = pd.read_csv(folder / name, dtype=dict.fromkeys(codes, str))
        return found.assign(**{each: found[each].str.lstrip("0").map(named) for each in codes}).dropna()

    totals = table("cases_by_province.csv", "code").astype({"date": "datetime64[s]"})
    totals = totals.pivot_table("cumulative_cases", "date", "code").reindex(columns=names)
    weeks = totals.resample("W-SAT").last().loc[: totals.index[-1]].diff()
    people = pd.Series(provinces["population"].to_numpy(), names)
    # A total that was corrected downwards says nothing of that week.
    return people, table("commuting.csv", "origin", "destination"), weeks.where(weeks >= 0), named


def backtest(people, trips, weeks, origins, choices, particles):
    """`trips` is None for the model without movement."""
    # The run starts after the first week with a case in 20,000 people, from that week's cases.
    earlier = weeks.loc[: origins[0] - pd.Timedelta(weeks=2)].sum(axis=1)
    start = (earlier >= min(people.sum() / 20_000, earlier.max())).idxmax()
    ill = ((weeks.loc[start].fillna(0) + 1) * STAGE / 7).to_dict()
    counts = weeks.loc[start:].iloc[1:].rename_axis(index="date", columns="province").stack().dropna()
    model = ef.Model(
        ["S", "E", "I", "R"],
        flows={
            "infection": "S -> E: national * local / stage * S * met(I, N)",
            "imports": "S -> E: 1e-7 * S",
            "onset": "E -> I: E / stage",
            "recovery": "I -> R: I / stage",
        },
        parameters={"national": 1, "local": 1, "stage": STAGE},
        commuting=None
        if trips is None
        else ef.Commuting(ef.Trips(trips, "origin", "destination", "commuters")),
    )
    return ef.backtest(
        model,
        ef.Domain.well_mixed(regions=list(people.index)),
        {"S": people.to_dict(), "E": ill, "I": ill},
        ef.Cases(counts.reset_index(name="cases"), "date", "cases", "incidence", "province", of="onset"),
        list(origins),
        drift={name: (choices[name], choices["memory"]) for name in ("national", "local")},
        parameters={"local": (1 / 3, 3)},  # at the start; it returns to the middle of these, which is 1
        by_region="local",
        likelihood="negative_binomial",
        size=choices["size"],
        particles=particles,
        start_date=start,
        dt=1,
        seed=1,
    )


def choose(people, trips, weeks):
    """Double or halve each choice in turn, for as long as that improves the forecasts before September."""
    weeks = weeks.loc[: FIRST - pd.Timedelta(days=1)]
    under_way = weeks.index[weeks.sum(axis=1).cummax() >= people.sum() / 20_000]
    origins = under_way[2:-4:2]
    if len(origins) < 2:
        print("Too few weeks before September to choose on, so the first guess stands.")
        return GUESS

    def score(choices):
        sums = (
            backtest(people, trips, weeks, origins, choices, 300)
            .table.groupby("origin")[["wis", "baseline_wis"]]
            .sum()
        )
        found = np.mean(sums["wis"] / sums["baseline_wis"])  # so that quiet weeks count as much as a wave
        print(f"{choices}: {found:.3f} of the baseline's score", flush=True)
        return found

    best, lowest = GUESS, score(GUESS)
    for name in GUESS:
        for factor in (2, 0.5):
            for _ in range(2):
                tried = best | {name: best[name] * factor}
                if (found := score(tried)) >= lowest:
                    break
                best, lowest = tried, found
            if best[name] != GUESS[name]:
                break
    return best


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("-o", "--output", type=Path, default=Path("out", "forecast_provinces"))
    parser.add_argument("--quick", action="store_true", help="the first guess, few particles and few weeks")
    arguments = parser.parse_args()
    people, trips, weeks, named = read(arguments.folder)
    origins = weeks.index[:-1]
    origins = origins[(origins >= FIRST) & (origins <= LAST)][:: 6 if arguments.quick else 1]
    with warnings.catch_warnings(action="ignore", category=ef.EpifemWarning):
        choices = GUESS if arguments.quick else choose(people, trips, weeks)
    print("Chosen:", choices)
    (output := arguments.output).mkdir(parents=True, exist_ok=True)
    for name, links in (("no_movement", None), ("commuting", trips)):
        scored = backtest(people, links, weeks, origins, choices, 200 if arguments.quick else 1000)
        print(f"\n{name.replace('_', ' ').capitalize()}: {scored}", flush=True)
        scored.table.to_csv(output / f"scores_{name}.csv", index=False)
    for origin, forecast in zip(origins, scored.forecasts, strict=True):
        forecast.to_hubverse(output / f"{origin:%Y-%m-%d}-epifem-seir.csv", target="wk inc case")
    shown = scored.forecasts[len(origins) // 3]
    shown.plot(output / "fans.png", observed=scored.forecasts[-1].past)
    shapes = json.loads((arguments.folder / "provinces.geojson").read_text(encoding="utf-8"))
    for feature in shapes["features"]:
        code = str(feature["properties"]["code"])
        feature["properties"] = {"name": named.get(code.lstrip("0"), code)}
    (output / "named.geojson").write_text(json.dumps(shapes), encoding="utf-8")
    with warnings.catch_warnings(action="ignore", category=ef.EpifemWarning):  # the mesh is only for drawing
        land = ef.Domain.from_boundary(output / "named.geojson", nodes=8000, regions="name")
    shown.map(output / "map.png", horizon=2, domain=land)
    print("Wrote", output)


if __name__ == "__main__":
    main()
