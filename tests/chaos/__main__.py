"""The long run: every pair of back ends, then every cluster. Exits with 1 on a problem."""

import argparse
import itertools
import math
import random
import shutil
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.chaos import cluster_harness, harness
from tests.chaos.topologies import TOPOLOGIES
from tests.chaos.writers import Outcome
from tests.support.backends import DATABASES, INDEXES

_COLUMNS = (
    *("Database", "Index", "Kills", "Stops", "Rebuilds"),
    *("Acknowledged", "Refused", "Unanswered", "Lists checked", "Documents", "Problems", "Seconds"),
)
_CLUSTER_COLUMNS = (
    *("Cluster", "Faults", "Acknowledged", "Refused", "Unanswered", "Lost", "Lists checked"),
    *("Documents", "Problems", "Seconds", "Median recovery", "Longest recovery"),
)
_SHOWN = 10


def rounds(kills, chance):
    """Without a rebuild, with one, and without again. Together at least this many kills."""
    plan = (
        ["kill indexer", "kill database", "kill search", "kill server"],
        ["kill indexer", "kill rebuild", "stop database"],
        ["kill indexer", "kill server", "stop search"],
    )
    # The others do not count: a pair may lack their server, and a rebuild may have ended.
    certain = sum(faults.count("kill indexer") + faults.count("kill server") for faults in plan)
    for number in range(kills - certain):
        plan[number % 3].append(chance.choices(["kill worker", "kill indexer"], [9, 1])[0])
    for faults in plan:
        chance.shuffle(faults)
    plan[1][:0] = ["rebuild", "kill rebuild"]
    return plan


def _line(cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _heading(columns):
    print()
    _line(columns)
    _line(["---"] * len(columns))


def _tally(faults):
    return ", ".join(f"{name}: {number}" for name, number in faults.most_common())


def _reported(name, report):
    """Its problems, which are shown at once since the next run may take long."""
    for problem in report.problems[:_SHOWN]:
        print(f"{name}: {problem}", file=sys.stderr, flush=True)
    return report.problems


def _run_pairs(folder, options):
    _heading(_COLUMNS)
    faults, problems = Counter(), []
    pairs = list(itertools.product(options.databases or DATABASES, options.indexes or INDEXES))
    # Triggers would hide a change that the app fails to record, so they get runs of their own.
    with_triggers = [pair for pair in pairs if pair[0] != "mongodb" and pair[1] == "embedded"]
    for pair, has_triggers in [(p, False) for p in pairs] + [(p, True) for p in with_triggers]:
        title = f"{pair[0]}, with outside writers" if has_triggers else pair[0]
        started, name = time.monotonic(), "-".join(pair) + "-triggers" * has_triggers
        plan = rounds(options.kills, random.Random(f"{options.seed} {name}"))
        report = harness.run(folder / name, *pair, plan, options.seed, has_triggers=has_triggers)
        outcomes = report.ledger.outcomes()
        figures = (
            *(report.kills, report.faults.total() - report.kills, report.rebuilds),
            *(outcomes[outcome] for outcome in Outcome),
            *(len(report.ledger.reads), report.documents, len(report.problems)),
            round(time.monotonic() - started),
        )
        _line([title, pair[1], *(f"{figure:,}" for figure in figures)])
        faults += report.faults
        problems += _reported(name, report)
    print(f"\n{sum(faults[name] for name in harness.KILLS)} kills.", _tally(faults))
    return problems


def _run_clusters(folder, options):
    _heading(_CLUSTER_COLUMNS)
    tallies, problems = [], []
    for name in options.clusters or TOPOLOGIES:
        started, kind = time.monotonic(), TOPOLOGIES[name]
        chance = random.Random(f"{options.seed} {name}")
        plan = cluster_harness.plan(kind.weights, options.faults, chance)
        end = started + 60 * options.minutes
        in_time = itertools.takewhile(lambda _, end=end: time.monotonic() < end, plan)
        report = cluster_harness.run(folder / name, kind, in_time, options.seed)
        outcomes, recoveries = report.ledger.outcomes(), report.recoveries or [math.nan]
        figures = (
            *(report.faults.total(), *(outcomes[outcome] for outcome in Outcome), report.lost),
            *(len(report.ledger.reads), report.documents, len(report.problems)),
            round(time.monotonic() - started),
        )
        times = (f"{pick(recoveries):.1f} s" for pick in (statistics.median, max))
        _line([name, *(f"{figure:,}" for figure in figures), *times])
        tallies.append(f"{name}: {_tally(report.faults)}")
        problems += _reported(name, report)
    print("", *tallies, sep="\n")
    return problems


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--databases", nargs="+", choices=DATABASES)
    parser.add_argument("--indexes", nargs="+", choices=INDEXES)
    parser.add_argument("--kills", type=int, default=34, help="at least, for each pair")
    parser.add_argument("--clusters", nargs="+", choices=TOPOLOGIES)
    parser.add_argument("--faults", type=int, default=200, help="for each cluster")
    parser.add_argument(
        "--minutes", type=float, default=math.inf, help="after which a cluster begins no round"
    )
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    folder = Path(tempfile.mkdtemp(prefix="nefertari-chaos-"))
    folder.chmod(0o711)  # PostgreSQL may run under another account
    print(f"Seed {options.seed}; logs in {folder}", flush=True)
    names_pairs, problems = options.databases or options.indexes, []
    if names_pairs or not options.clusters:
        problems += _run_pairs(folder, options)
    if options.clusters or not names_pairs:
        problems += _run_clusters(folder, options)
    if problems:
        sys.exit(f"Problems: {len(problems)}")
    shutil.rmtree(folder)
    print("No write wrongly lost or kept, no drift, no stale read.")


if __name__ == "__main__":
    main()
