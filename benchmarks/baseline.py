"""This checkout beside that of an earlier release: request rates, index size and rebuild time."""

import contextlib
from dataclasses import replace
from pathlib import Path
from statistics import median

from benchmarks import seeding
from benchmarks.cities import City
from benchmarks.contenders import NEFERTARI, Running
from benchmarks.report import TITLES
from benchmarks.serving import ROOT, serve
from benchmarks.tables import round_ratios, table, verdict
from benchmarks.workloads import WORK, Workloads

_EARLIER = replace(NEFERTARI, name="The baseline")
_HEADER = ["", "Baseline", "This checkout", "Ratio", "Range of rounds", "Target", "Met"]
#: Two runs of the same code differ by this much.
_NOISE = 0.03


def rates_table(
    folder: Path, earlier: Path, cities: list[City], rounds: int, seconds: float
) -> str:
    """The same app, with its settings unchanged, under both releases."""
    workloads, runners, rows = Workloads(cities), [], []
    with contextlib.ExitStack() as stack:
        for contender, checkout in ((_EARLIER, earlier), (NEFERTARI, ROOT)):
            own = _prepare(folder / str(len(runners)), cities, "nefertari_app")
            seeding.build_index(own, checkout)
            server = stack.enter_context(serve("nefertari_app", own, checkout=checkout))
            runners.append(Running(contender, server))
            workloads.check(runners[-1])
        for work in WORK:
            before, now = workloads.race(runners, work, rounds, seconds).values()
            rows.append(_row(f"{TITLES[work]}, a second", before, now, ",.0f", 1 - _NOISE, False))
    return table(_HEADER, rows)


def index_table(folder: Path, earlier: Path, cities: list[City], rounds: int) -> str:
    """The baseline's model, against the one that the search benchmark uses."""
    sides = [
        (_prepare(folder / "before", cities, "nefertari_app"), earlier),
        (_prepare(folder / "now", cities, "search_app"), ROOT),
    ]
    seconds: list[list[float]] = [[], []]
    sizes: list[list[float]] = [[], []]
    for _ in range(rounds):
        for side, (own, checkout) in enumerate(sides):
            seconds[side].append(seeding.build_index(own, checkout))
            files = (path for path in (own / "index").rglob("*") if path.is_file())
            sizes[side].append(sum(path.stat().st_size for path in files) / 2**20)
    rows = [
        _row("Index size, MB", *sizes, ".1f", 2, True),
        _row("Rebuild, s", *seconds, ".1f", 1.5, True),
    ]
    return table(_HEADER, rows)


def _prepare(folder: Path, cities: list[City], module: str) -> Path:
    seeding.fill_sqlite(folder, cities)
    seeding.configure_nefertari(folder, {"search.path": str(folder / "index")}, module)
    return folder


def _row(
    title: str, before: list[float], now: list[float], form: str, goal: float, is_ceiling: bool
) -> list[str]:
    ratios = round_ratios(now, before)
    ratio = median(ratios)
    return [
        title,
        *(format(median(figures), form) for figures in (before, now)),
        f"**{ratio:.2f}x**",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        f"{'at most' if is_ceiling else 'at least'} {goal:g}x",
        verdict(ratio <= goal if is_ceiling else ratio >= goal),
    ]
