"""`epifem check`: everything that a run does before its first step, and what the rest will cost."""

from pathlib import Path

import click

from epifem.cli.scenarios import domain_of, open_scenario, scenario_argument


@click.command()
@scenario_argument
def check(file: Path | None, example: str | None) -> None:
    """Validate a scenario and estimate its time and memory."""
    scenario = open_scenario(file, example)
    domain = domain_of(scenario)

    from epifem.simulation.estimate import estimate

    # A scenario that is only for analysis has no [run]; a token one still checks its model on its domain.
    settings = scenario.settings("run") if scenario.has("run") else {"t_end": 1.0}
    cost = estimate(scenario.model, domain, scenario.initial, **settings)
    click.echo(f"{scenario.path.name} is valid.\n{domain!r}\n{scenario.model!r}")
    if scenario.has("run"):
        click.echo(
            f"{settings.get('paths', 1):,} path(s) of {cost.steps:,} steps of {cost.dt:g}: "
            f"about {_duration(cost.seconds)} and {max(cost.bytes / 1e6, 1):,.0f} MB of memory."
        )


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
