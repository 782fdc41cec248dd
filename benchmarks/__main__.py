"""`python -m benchmarks`: runs the chosen parts, and prints their tables."""

import os
import platform
import re
import sqlite3
import tempfile
import time
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import click

from benchmarks import (
    baseline,
    bulk_loads,
    chart,
    cities,
    files,
    large_requests,
    meaning,
    places,
    report,
    scaling,
    searching,
    triggers,
)
from benchmarks.cities import City
from benchmarks.contenders import Stage
from benchmarks.serving import ROOT
from benchmarks.workloads import WORK, Workloads, takes_part
from tests.support.backends import missing_servers, server_url
from tools.servers._system import ServerError

#: The parts that need an option's folder, and are left out without it.
_NEEDS = {
    "cranfield": "cranfield",
    "meaning-quality": "cranfield",
    "baseline": "baseline",
    "index-size": "baseline",
}
_ON_SERVERS = {"postgres", "load-servers", "meaning-quality", "meaning-recall", "triggers"}
_LOADS = ["load", "load-servers", "load-10x"]
PARTS = [
    *WORK,
    "postgres",
    *_LOADS,
    "scaling",
    "typeahead",
    "typeahead-10x",
    "places",
    "meaning-speed",
    "meaning-recall",
    "large-requests",
    "files",
    "triggers",
    *_NEEDS,
]
_PACKAGES = "granian tantivy sqlalchemy djangorestframework fastapi flask-restful cornice eve"
_FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)


@click.command()
@click.option("--only", multiple=True, type=click.Choice(PARTS), help="Repeat it for several.")
@click.option("--rounds", default=15, show_default=True, help="Of each piece of work.")
@click.option("--seconds", default=1.0, show_default=True, help="A contender's time in a round.")
@click.option("--rows", type=click.IntRange(min=5000), help="A sample instead of all the cities.")
@click.option("--cranfield", type=_FOLDER, help="Has documents.jsonl and questions.jsonl.")
@click.option("--baseline", type=_FOLDER, help="A checkout of an earlier release, to compare with.")
@click.option("--no-peer", is_flag=True, help="Search without Meilisearch.")
@click.option("--misses", is_flag=True, help="List the searches that missed their city.")
@click.option("--write-docs", is_flag=True, help="Put the figures into docs/benchmarks.md.")
def command(only: tuple[str, ...], write_docs: bool, **options: Any) -> None:
    """Benchmark Nefertari and its peers."""
    for part, option in _NEEDS.items():
        if part in only and options[option] is None:
            raise click.UsageError(f"--only {part} needs --{option}")
    parts = [p for p in only or PARTS if p not in _NEEDS or options[_NEEDS[p]]]
    works = [work for work in WORK if work in parts]
    if write_docs and (options["rows"] or options["no_peer"] or 0 < len(works) < len(WORK)):
        raise click.UsageError(f"--write-docs needs all rows, peers, and all or none of {[*WORK]}")
    if works and not (server_url("mongodb") and server_url("elasticsearch")):
        raise click.ClickException("MongoDB and OpenSearch are needed: run `make servers`")
    if _ON_SERVERS & {*parts} and missing_servers():
        raise click.ClickException("The database servers are needed: run `make servers`")
    run = _Run(**options)
    click.echo(machine := _machine())
    for part in ["rates"] * bool(works) + [part for part in parts if part not in WORK]:
        started = time.perf_counter()
        with tempfile.TemporaryDirectory(prefix="nefertari-bench-") as temporary:
            try:
                sections = run.part(part, Path(temporary) / "data", works)
            except ServerError as error:
                raise click.ClickException(str(error)) from None
        click.echo(f"\n{part} took {time.perf_counter() - started:.0f} s\n")
        click.echo("\n\n".join(sections.values()))
        if write_docs:
            report.update_page(ROOT / "docs" / "benchmarks.md", {**sections, "machine": machine})
    if write_docs and works:
        (ROOT / "docs" / "images" / "benchmarks.svg").write_text(chart.draw(run.rates))


@dataclass
class _Run:
    """The options of one run, and what its parts share."""

    rounds: int
    seconds: float
    rows: int | None
    cranfield: Any
    baseline: Any
    no_peer: bool
    misses: bool
    rates: report.Rates = field(default_factory=dict)

    @cached_property
    def cities(self) -> list[City]:
        return cities.load(self.rows)

    def part(self, name: str, folder: Path, works: list[str]) -> dict[str, str]:
        """Run one part. Its tables are keyed by their places in docs/benchmarks.md."""
        with_peer, few_rounds = not self.no_peer, min(self.rounds, 3)
        match name:
            case "rates":
                self._race(folder, works)
                targets = report.targets_table(report.rate_targets(self.rates))
                return {"rates": report.rates_table(self.rates), "targets": targets}
            case "scaling":
                sets = [cities.load(len(self.cities) // 10), self.cities]
                small, large = scaling.measure(folder, sets, few_rounds, self.seconds)
                return {
                    "growth": report.growth_table([*map(len, sets)], small, large),
                    "rebuild": report.targets_table(report.rebuild_targets(large)),
                }
            case "postgres":
                text = self._race_on_postgres(folder)
            case "load":
                text = bulk_loads.on_sqlite(folder, self.cities, few_rounds, with_peer)
            case "load-servers":
                text = bulk_loads.on_servers(folder, self.cities, few_rounds)
            case "load-10x":
                text = bulk_loads.growth(folder, [self.cities, cities.multiplied(self.cities, 10)])
            case "typeahead":
                results = searching.on_cities(folder, self.cities, with_peer, self.misses)
                text = searching.results_table(results)
            case "typeahead-10x":
                rows = cities.multiplied(self.cities, 10)
                results = searching.on_cities(folder, rows, with_peer, self.misses)
                text = searching.results_table(results, has_quality_targets=False)
            case "places":
                text = places.measure(folder, self.cities)
            case "cranfield":
                text = searching.results_table(
                    searching.on_cranfield(folder, self.cranfield, with_peer)
                )
            case "triggers":
                text = triggers.results_table(folder, self.cities, min(self.rounds, 5))
            case "files":
                text = files.results_table(folder)
            case "meaning-quality":
                text = meaning.quality_table(folder, self.cranfield)
            case "meaning-speed":
                text = meaning.speed_table(folder, self.cities)
            case "meaning-recall":
                text = meaning.recall_table(folder, self.cities)
            case "baseline":
                text = baseline.rates_table(
                    folder, self.baseline, self.cities, self.rounds, self.seconds
                )
            case "index-size":
                text = baseline.index_table(folder, self.baseline, self.cities, few_rounds)
            case _:
                text = large_requests.results_table(folder)
        return {name: text}

    def _race(self, folder: Path, works: list[str]) -> None:
        workloads, everyone = Workloads(self.cities), []
        with Stage(
            folder, self.cities, server_url("mongodb"), server_url("elasticsearch")
        ) as stage:
            for running in stage.start_all(list(workloads.pages)):
                workloads.check(running)
                click.echo(f"{running.contender.name} gives the right rows", err=True)
                everyone.append(running)
            for work in works:
                click.echo(f"Timing: {report.TITLES[work]}", err=True)
                runners = [running for running in everyone if takes_part(running, work)]
                self.rates[work] = workloads.race(runners, work, self.rounds, self.seconds)

    def _race_on_postgres(self, folder: Path) -> str:
        workloads = Workloads(self.cities)
        with Stage(folder, self.cities, "", "") as stage:
            everyone = list(stage.start_on_postgres())
            for running in everyone:
                workloads.check(running)
            rates = {
                work: workloads.race(everyone, work, self.rounds, self.seconds)
                for work in report.ON_POSTGRES
            }
        targets = report.targets_table(report.peer_targets(rates, report.ON_POSTGRES))
        return f"{report.rates_table(rates)}\n\n{targets}"


def _machine() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES.split())
    return (
        f"{os.cpu_count()} cores of {processor[1] if processor else platform.machine()}, "
        f"{memory:.0f} GB, Linux, Python {platform.python_version()}, "
        f"SQLite {sqlite3.sqlite_version}.\nPackages: {packages}."
    )


if __name__ == "__main__":
    command()
