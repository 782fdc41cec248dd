"""Writes, versions and generations."""

import pytest

from nefertari.query import In, Phrase
from nefertari.search._contract import IndexDamaged
from tests.support import indexing

bench = indexing.bench

pytestmark = pytest.mark.databases("sqlite")


def names(generations):
    return sorted(generation.name for generation in generations)


def test_a_commit_is_seen_at_once_by_every_process(bench):
    bench.start([{"id": n, "text": "old"} for n in range(1, 4)])
    other = bench.open().live(bench.layout)
    assert bench.ids(of=other) == [1, 2, 3]

    bench.put([{"id": 2, "text": "new"}, {"id": 4}], deleted=["3", "77"])
    assert bench.ids(of=other) == [1, 2, 4]
    assert bench.ids(Phrase("text", ("old",)), of=other) == [1]

    bench.put([{"id": 3, "text": "new"}], deleted=["1"], into=other)
    assert bench.ids(In("text", ("new",))) == [2, 3]
    bench.put([])
    assert bench.ids() == [2, 3, 4]


def test_the_last_write_of_a_key_wins_within_one_commit(bench):
    bench.start()
    load = [{"id": n, "text": "first"} for n in range(150)]
    bench.live.write(bench.documents(load), [], 1)
    bench.live.write(bench.documents([{"id": 149, "text": "second"}]), ["0", "1"], 2)
    bench.live.write(bench.documents([{"id": 1, "text": "second"}]), [], 3)
    bench.live.commit()
    assert bench.ids() == [*range(1, 150)]
    assert bench.ids(In("text", ("second",))) == [1, 149]


def test_a_stalled_writer_undoes_nothing(bench):
    """It is either outranked by versions, or has given up its writes along with its lock."""
    bench.start([{"id": 1}, {"id": 2}, {"id": 3}])
    stalled = bench.open().live(bench.layout)
    stale = [{"id": 1, "text": "stale"}, {"id": 2, "text": "stale"}]
    if not bench.backend.needs_versions:
        stalled.write(bench.documents(stale), ["3"], 500)
        stalled.abandon()
    bench.put([{"id": 1, "text": "fresh"}, {"id": 3, "text": "fresh"}], ["2"], version=501)
    if bench.backend.needs_versions:
        stalled.write(bench.documents(stale), ["3"], 500)
    stalled.commit()
    assert bench.ids() == bench.ids(In("text", ("fresh",))) == [1, 3]


def test_a_document_that_cannot_fit_is_refused_alone(bench):
    bench.start()
    good, bad = bench.documents([{"id": 1}, {"id": 2}])
    bad.values[bench.column("whole")] = 2**63
    rejections = bench.live.write([bad, good], [], 1)
    bench.live.commit()
    assert [rejection.key for rejection in rejections] == ["2"]
    assert bench.ids() == [1]


def test_callers_may_change_the_documents_they_get(bench):
    bench.start([{"id": 1, "tags": ["a"]}])
    bench.live.search(bench.query()).documents[0]["tags"].append("b")
    assert bench.live.search(bench.query()).documents[0]["tags"] == ["a"]

    bench.put([{"id": 1, "text": "flat", "tags": None, "sizes": None}])
    for _ in range(3):
        assert bench.live.search(bench.query()).documents[0].pop("text") == "flat"


def test_a_generation_is_built_beside_the_live_one_and_then_replaces_it(bench):
    backend, other, layout = bench.backend, bench.open(), bench.layout
    assert backend.live(layout) is None
    assert backend.generations(layout) == []
    old = bench.start([{"id": 1}]).live

    stamp = bench.stamp._replace(database="another database")
    new = backend.create(layout, stamp)
    bench.put([{"id": 2}], into=new)
    assert names(other.generations(layout)) == names([old, new])
    assert (other.live(layout).name, other.live(layout).stamp) == (old.name, bench.stamp)
    assert bench.ids(of=other.live(layout)) == [1]

    backend.promote(new)
    assert (other.live(layout).name, other.live(layout).stamp) == (new.name, stamp)
    assert bench.ids(of=other.live(layout)) == [2]

    backend.prune(layout, keep=[new.name])
    assert names(other.generations(layout)) == [new.name]
    assert bench.ids(of=other.live(layout)) == [2]


def test_a_reader_follows_a_rebuild(bench):
    reader = bench.start([{"id": 1}]).open()
    assert bench.ids(of=reader.live(bench.layout)) == [1]
    bench.start([{"id": 2}])
    bench.backend.prune(bench.layout, keep=[bench.live.name])
    assert bench.ids(of=reader.live(bench.layout)) == [2]


def test_a_deleted_generation_is_damaged_rather_than_empty(bench):
    held = bench.start([{"id": 1}]).open().live(bench.layout)
    bench.backend.prune(bench.layout, keep=[])
    with pytest.raises(IndexDamaged):
        bench.ids(of=held)
    with pytest.raises(IndexDamaged):
        bench.put([{"id": 2}], into=held)
    assert bench.backend.live(bench.layout) is None
    assert bench.backend.generations(bench.layout) == []
