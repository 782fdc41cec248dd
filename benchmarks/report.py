"""Figures as Markdown tables, each target with its verdict."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks import contenders
from benchmarks.contenders import NEFERTARI, Contender
from benchmarks.scaling import Figures
from benchmarks.tables import round_ratios, table, verdict, with_spread

#: Requests a second in each round, by work and contender.
Rates = dict[str, dict[Contender, list[float]]]

TITLES = {
    "item": "GET one item",
    "page": "GET a page of 100",
    "search": "Word search",
    "mixed": "95% pages, 5% writes",
    "create": "POST one item",
}
_AGAINST_PEERS = {"item": 3, "page": 4, "create": 1.2, "search": 20, "mixed": 2}
#: The work, and the targets, on PostgreSQL.
ON_POSTGRES = {"item": 2, "page": 4, "create": 1}
#: Each measure's unit, its factor from what was measured, and how much it may grow.
_GROWTH = {
    "item": ("ms", 1000, 1.5),
    "cursor page": ("ms", 1000, 1.5),
    "sorted cursor page": ("ms", 1000, 1.5),
    "rebuild": ("s", 1, 12),
    "export": ("s", 1, 12),
    "bulk update": ("s", 1, 12),
    "rebuild memory": ("MB", 1, 1.25),
    "export memory": ("MB", 1, 1.25),
}


class Target(NamedTuple):
    work: str
    against: str
    #: Of each round.
    ratios: list[float]
    goal: float
    is_ceiling: bool = False

    def row(self) -> list[str]:
        ratio = median(self.ratios)
        is_met = ratio <= self.goal if self.is_ceiling else ratio >= self.goal
        goal = f"{'at most' if self.is_ceiling else 'at least'} {self.goal:g}x"
        spread = f"{min(self.ratios):.2f} to {max(self.ratios):.2f}"
        return [self.work, self.against, f"**{ratio:.2f}x**", spread, goal, verdict(is_met)]


def fastest_peer(rates: dict[Contender, list[float]]) -> Contender:
    return max((c for c in rates if c.is_peer), key=lambda peer: median(rates[peer]))


def peer_targets(rates: Rates, goals: Mapping[str, float]) -> Iterator[Target]:
    for work, goal in goals.items():
        if own := rates.get(work):
            peer = fastest_peer(own)
            yield Target(TITLES[work], peer.name, round_ratios(own[NEFERTARI], own[peer]), goal)


def rate_targets(rates: Rates) -> Iterator[Target]:
    yield from peer_targets(rates, _AGAINST_PEERS)
    if create := rates.get("create"):
        ratios = round_ratios(create[contenders.ON_MONGODB], create[contenders.EVE])
        yield Target("POST one item, on MongoDB", contenders.EVE.name, ratios, 1)
    if page := rates.get("page"):
        ratios = round_ratios(page[contenders.LOGGED_IN], page[NEFERTARI])
        yield Target("The page, with login, privacy and a row rule", "The open page", ratios, 0.75)
        ratios = round_ratios(page[contenders.ON_SEARCH_SERVER], page[contenders.SEARCH_FLOOR])
        yield Target("The page, on OpenSearch", "Bare WSGI", ratios, 0.6)


def rebuild_targets(large: Figures) -> Iterator[Target]:
    ratios = round_ratios(large["rebuild"], large["direct feed"])
    yield Target("Time to rebuild the index", "Tantivy alone", ratios, 3, is_ceiling=True)
    ratios = [megabytes / 400 for megabytes in large["resident"]]
    yield Target("Peak memory of that, with mapped files", "400 MB", ratios, 1, is_ceiling=True)


def targets_table(targets: Iterator[Target]) -> str:
    header = ["Work", "Against", "Ratio", "Range of rounds", "Target", "Met"]
    return table(header, (target.row() for target in targets))


def rates_table(rates: Rates) -> str:
    everyone = dict.fromkeys(contender for own in rates.values() for contender in own)
    rows = (
        [c.name, *(with_spread(own[c], ",.0f") if c in own else "" for own in rates.values())]
        for c in everyone
    )
    return table(["Requests a second", *(TITLES[work] for work in rates)], rows)


def growth_table(sizes: list[int], small: Figures, large: Figures) -> str:
    rows = []
    for name, (unit, factor, most) in _GROWTH.items():
        growth = median(large[name]) / median(small[name])
        cells = [with_spread([x * factor for x in own[name]], ".3g") for own in (small, large)]
        label = f"{name.capitalize()} ({unit})"
        rows.append(
            [label, *cells, f"**{growth:.2f}x**", f"at most {most}x", verdict(growth <= most)]
        )
    return table(["", *(f"{size:,} rows" for size in sizes), "Growth", "Target", "Met"], rows)


def update_page(page: Path, sections: dict[str, str]) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- end -->`."""
    text = page.read_text()
    for name, content in sections.items():
        head, mark, rest = text.partition(f"<!-- {name} -->\n")
        if not mark:
            raise LookupError(f"{page} has no place for {name}")
        text = f"{head}{mark}{content}\n{rest[rest.index('<!-- end -->') :]}"
    page.write_text(text)
