"""What only the embedded index has to survive: damaged files, forks, and other processes."""

import multiprocessing
import os
import signal
import threading
import time

import pytest

from nefertari.query import In
from nefertari.search._contract import IndexDamaged, IndexUnavailable
from nefertari.search._embedded import EmbeddedBackend, _writer
from tests.support import indexing
from tests.support.processes import until

bench = indexing.bench

pytestmark = [
    pytest.mark.local,
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]

ROWS = [{"id": n, "text": f"row {n}"} for n in range(50)]
FORKING = multiprocessing.get_context("fork")


def fork(work):
    child = FORKING.Process(target=work, daemon=True)
    child.start()
    return child


def exit_code(child):
    child.join(60)
    return child.exitcode


def flip_a_byte(path):
    with path.open("r+b") as file:
        first = file.read(1)
        file.seek(0)
        file.write(bytes([first[0] ^ 0xFF]))
    os.utime(path, (0, 0))  # the clock may not have ticked since the file was written


DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: os.truncate(path, 0),
    "cut short": lambda path: os.truncate(path, path.stat().st_size // 2),
    "changed": flip_a_byte,
}


@pytest.mark.parametrize("pattern", ["*.store", "*.fast", "*.term", "*.del", "meta.json"])
def test_a_damaged_file_is_noticed_before_it_is_read(bench, pattern):
    for harm in DAMAGE.values():
        bench.start(ROWS).put([], deleted=["0"])
        assert len(bench.ids()) == 49
        harm(next(bench.live.folder.glob(pattern)))
        with pytest.raises(IndexDamaged):
            bench.ids()
        with pytest.raises(IndexDamaged):
            bench.put(ROWS)
        with pytest.raises(IndexDamaged):
            bench.open().live(bench.layout)
    assert bench.backend.generations(bench.layout) == []

    bench.start(ROWS).backend.prune(bench.layout, keep=[bench.live.name])
    assert [path for path in bench.live.folder.parent.iterdir() if path.is_dir()] == [
        bench.live.folder
    ]


def test_a_damaged_stamp_or_pointer_asks_for_a_rebuild(bench):
    for name in ("nefertari.json", "../nefertari-live"):
        for content in (b"", b"[]", b'{"version": 99}', b"../../elsewhere"):
            (bench.start().live.folder / name).write_bytes(content)
            with pytest.raises(IndexDamaged):
                bench.open().live(bench.layout)


def test_pruning_leaves_other_peoples_files(bench):
    folder = bench.start(ROWS).live.folder
    strangers = [folder / "notes.txt", folder.parent / "backup" / "meta.json"]
    for path in strangers:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    bench.backend.prune(bench.layout, keep=[])
    assert {path for path in folder.parent.rglob("*") if path.is_file()} == set(strangers)


def test_an_unusable_folder_names_its_setting(bench, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(IndexUnavailable, match=r"search\.path"):
        EmbeddedBackend(tmp_path / "file").create(bench.layout, bench.stamp)


def test_a_second_writer_waits_only_so_long(bench, monkeypatch):
    monkeypatch.setattr(_writer, "_LOCK_WAIT_SECONDS", 0.05)
    other = bench.start().open().live(bench.layout)
    bench.live.write(bench.documents(ROWS[:1]), [], 1)
    with pytest.raises(IndexUnavailable, match="Another process is writing"):
        bench.put(ROWS[1:2], into=other)
    bench.live.commit()
    bench.put(ROWS[2:3], into=other)
    assert bench.ids() == [0, 2]


def test_a_merge_does_not_publish_half_a_batch(bench, monkeypatch):
    bench.start()
    with monkeypatch.context() as patch:  # as killed indexers leave them: due for a merge
        patch.setattr(_writer.BatchWriter, "close", lambda writer: None)
        for batch in range(8):
            bench.put([{"id": batch * 500 + n, "text": f"row {n}"} for n in range(500)])
    before = bench.live.search(bench.query(limit=0)).total

    # Enough to fill a segment, which starts the merge. The batch is never committed.
    filler = [{"id": 10_000 + n, "text": f"a{n} b{n} c{n}"} for n in range(40_000)]
    bench.live.write(bench.documents(ROWS[:1]), [], 1)
    bench.live.write(bench.documents(filler), [], 1)
    until(lambda: bench.live._reader.view().searcher.num_segments < 8, "the segments are merged")
    bench.live.abandon()

    assert bench.live.search(bench.query(limit=0)).total == before == 4000


def test_a_child_forked_during_a_write_holds_no_lock_and_can_write(bench):
    bench.start(ROWS[:1]).live.write(bench.documents(ROWS[1:2]), [], 1)
    forked, committed = FORKING.Event(), FORKING.Event()

    def work():
        assert bench.ids() == [0]
        forked.set()
        assert committed.wait(60)
        bench.put(ROWS[3:4])

    child = fork(work)
    assert forked.wait(60)
    bench.live.commit()
    bench.put(ROWS[2:3])
    committed.set()
    assert exit_code(child) == 0
    assert bench.ids() == [0, 1, 2, 3]


def test_a_killed_writer_leaves_neither_its_lock_nor_its_writes(bench):
    bench.start(ROWS)

    def work():
        bench.live.write(bench.documents([{"id": 99}]), ["1"], 1)
        os.kill(os.getpid(), signal.SIGKILL)

    assert exit_code(fork(work)) == -signal.SIGKILL
    bench.put([], deleted=["0"])
    assert bench.ids() == [*range(1, 50)]


def test_processes_take_turns_while_readers_see_whole_commits(bench):
    writers, commits = 3, 8
    bench.start()

    def write(writer):
        for turn in range(commits):
            bench.put([{"id": writer * 10 + n, "whole": turn} for n in range(10)])

    children = [fork(lambda writer=writer: write(writer)) for writer in range(writers)]
    torn = []

    def read():
        while any(child.is_alive() for child in children):
            try:
                documents = bench.live.search(bench.query()).documents
            except IndexUnavailable as error:
                torn.append(error)
                return
            turns = {(document["id"] // 10, document["whole"]) for document in documents}
            if len(documents) != len(turns) * 10:
                torn.append(documents)
            time.sleep(0.002)  # or the readers would starve the writers

    reader = threading.Thread(target=read)
    reader.start()
    read()
    reader.join()
    assert [exit_code(child) for child in children] == [0] * writers
    assert torn == []
    assert len(bench.ids(In("whole", (commits - 1,)))) == writers * 10
    segments = list(bench.live.folder.glob("*.store"))
    assert len(segments) < writers * commits / 2, "merged segments must be deleted"
