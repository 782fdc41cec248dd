"""`python -m benchmarks`: checks the contenders, times them in turn, and prints the tables."""

import os
import platform
import random
import re
import sqlite3
import tempfile
from importlib.metadata import version
from pathlib import Path
from statistics import fmean

import click

from benchmarks import chart, cities, report, scaling
from benchmarks.contenders import Contender, Running, Stage
from benchmarks.serving import ROOT
from benchmarks.workloads import WORK, Workloads, takes_part
from tests.support.backends import server_url

PARTS = [*WORK, "scaling"]
_PACKAGES = "granian tantivy sqlalchemy djangorestframework fastapi flask-restful cornice eve"
#: A machine's speed drifts within seconds, and short turns spread that over all the contenders.
#: Writes get one long turn, as the indexing that follows it is a fixed cost.
_READ_TURNS = 5


@click.command()
@click.option("--only", multiple=True, type=click.Choice(PARTS), help="Repeat it for several.")
@click.option("--rounds", default=15, show_default=True, help="Of each piece of work.")
@click.option("--seconds", default=1.0, show_default=True, help="A contender's time in a round.")
@click.option("--rows", type=click.IntRange(min=5000), help="A sample instead of all the cities.")
@click.option("--write-docs", is_flag=True, help="Put the figures into docs/benchmarks.md.")
def command(
    only: tuple[str, ...], rounds: int, seconds: float, rows: int | None, write_docs: bool
) -> None:
    """Benchmark Nefertari and its peers. Needs the servers of `make servers`."""
    if write_docs and (only or rows):
        raise click.UsageError("--write-docs needs a whole run")
    if not (server_url("mongodb") and server_url("elasticsearch")):
        raise click.ClickException("MongoDB and OpenSearch are needed: run `make servers`")
    parts, large = only or PARTS, cities.load(rows)
    sections, figures = {"machine": _machine()}, None
    with tempfile.TemporaryDirectory(prefix="nefertari-bench-") as folder:
        works = [work for work in WORK if work in parts]
        rates = _race(Path(folder), large, works, rounds, seconds) if works else {}
        if "scaling" in parts:
            click.echo("Measuring growth", err=True)
            sets = [cities.load(len(large) // 10), large]
            small, figures = scaling.measure(Path(folder), sets, min(rounds, 3), seconds)
            sections["growth"] = report.growth_table([*map(len, sets)], small, figures)
    sections.update(rates=report.rates_table(rates), targets=report.targets_table(rates, figures))
    click.echo("\n\n".join(sections.values()))
    if write_docs:
        report.update_page(ROOT / "docs" / "benchmarks.md", sections)
        (ROOT / "docs" / "images" / "benchmarks.svg").write_text(chart.draw(rates))


def _race(
    folder: Path, rows: list[cities.City], works: list[str], rounds: int, seconds: float
) -> report.Rates:
    workloads = Workloads(rows)
    rates: report.Rates = {}
    with Stage(folder, rows, server_url("mongodb"), server_url("elasticsearch")) as stage:
        everyone = []
        for running in stage.start_all(list(workloads.pages)):
            workloads.check(running)
            click.echo(f"{running.contender.name} gives the right rows", err=True)
            everyone.append(running)
        for work in works:
            click.echo(f"Timing: {report.TITLES[work]}", err=True)
            runners = [running for running in everyone if takes_part(running, work)]
            rates[work] = {running.contender: [] for running in runners}
            for running in runners:
                workloads.rate(running, work, seconds)  # to warm up
            shuffler = random.Random(0)
            for _ in range(rounds):
                for contender, rate in _round(workloads, runners, work, seconds, shuffler).items():
                    rates[work][contender].append(rate)
    return rates


def _round(
    workloads: Workloads, runners: list[Running], work: str, seconds: float, shuffler: random.Random
) -> dict[Contender, float]:
    turns = 1 if "create" in WORK[work] else _READ_TURNS
    rates: dict[Contender, list[float]] = {running.contender: [] for running in runners}
    for _ in range(turns):
        for running in shuffler.sample(runners, len(runners)):
            rates[running.contender].append(workloads.rate(running, work, seconds / turns))
    return {contender: fmean(own) for contender, own in rates.items()}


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
