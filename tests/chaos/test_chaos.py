"""The short run of the fault harness, and proof that the harness can fail."""

import pytest

from tests.chaos import harness, verdict
from tests.chaos.app import PROBE
from tests.chaos.verdict import Stored
from tests.chaos.writers import Outcome, Row, Write
from tests.support import backends, embedding

ROUNDS = (
    ["kill worker", "kill indexer", "kill database", "kill worker", "kill search", "kill server"],
    ["rebuild", "kill rebuild", "kill worker"],
)


@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    "pair",
    [("sqlite", "embedded"), ("postgres", "embedded"), ("mongodb", "elasticsearch")],
    ids="-".join,
)
def test_faults_lose_no_write_and_leave_no_drift(tmp_path, pair):
    # The servers are the test's own. Where the shared ones run, their programs are installed.
    if missing := set(pair).intersection(backends.missing_servers()):
        pytest.skip(f"no {' or '.join(sorted(missing))} server")
    report = harness.run(tmp_path, *pair, ROUNDS, has_triggers="postgres" in pair)
    assert report.problems == []
    assert report.kills >= 5
    assert report.rebuilds >= 1
    assert report.documents > 0
    assert report.ledger.reads
    assert report.ledger.outcomes()[Outcome.REFUSED] > 0


def test_it_fails_without_the_outbox(tmp_path):
    report = harness.run(tmp_path, "sqlite", "embedded", [["kill worker"]], has_outbox=False)
    kinds = {problem.partition(":")[0] for problem in report.problems}
    assert "index drift" in kinds
    assert kinds <= {"index drift", "stale read"}


ANN, BOB = Row("players", "ann"), Row("players", "bob")


@pytest.mark.parametrize(
    ("mark", "outcome", "marks", "complaint"),
    [
        ("m", Outcome.ACKNOWLEDGED, {ANN: ["m"], BOB: []}, "lost write"),
        ("m", Outcome.ACKNOWLEDGED, {ANN: ["m"]}, "lost write"),
        (None, Outcome.ACKNOWLEDGED, {BOB: []}, "lost write"),
        ("m", Outcome.REFUSED, {ANN: ["m"], BOB: []}, "refused write is in the database"),
        (None, Outcome.REFUSED, {ANN: []}, "refused write is in the database"),
        ("m", Outcome.UNKNOWN, {ANN: ["m"], BOB: []}, "half a write is in the database"),
        (None, Outcome.UNKNOWN, {ANN: []}, "half a write is in the database"),
    ],
)
def test_each_broken_promise_is_noticed(mark, outcome, marks, complaint):
    rows = {row: Stored(found, None) for row, found in marks.items()}
    (problem,) = verdict.broken_promises([Write("a request", (ANN, BOB), mark, outcome)], rows)
    assert problem.startswith(complaint)


def test_each_kind_of_drift_is_noticed():
    rows = {ANN: Stored(["m"], None)}
    right = {"_type": "Player", "_pk": "ann", "id": "ann", "marks": ["m"], "team": None}
    assert list(verdict.drift(rows, [(ANN, right)])) == []
    stale, twice = [(ANN, {**right, "marks": []})], [(ANN, right)] * 2
    for documents in ([], stale, twice, [(ANN, right), (BOB, right)]):
        assert len(list(verdict.drift(rows, documents))) == 1


def test_a_missing_or_stale_vector_is_noticed():
    rows = {ANN: Stored(["m", "n"], None)}
    for text, problems in (("m n", 0), ("m", 1), (None, 1)):
        found = {"ann": embedding.similarity(PROBE, text)} if text else {}
        assert len(list(verdict.wrong_vectors(rows, found))) == problems


def test_a_fail_over_may_lose_a_write_but_not_a_part_of_one():
    writes = [Write("a request", (ANN, BOB), "m", Outcome.ACKNOWLEDGED, may_be_lost=True)]
    for marks, lost, problems in (((["m"], ["m"]), 0, 0), (([], []), 1, 0), ((["m"], []), 1, 1)):
        rows = {row: Stored(found, None) for row, found in zip((ANN, BOB), marks, strict=True)}
        assert verdict.count_lost(writes, rows) == lost
        assert len(list(verdict.broken_promises(writes, rows))) == problems
