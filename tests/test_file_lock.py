import os
import subprocess
import sys

import pytest

from nefertari._core.file_lock import file_lock

# Takes the lock, forks a child that lives until its input ends, and dies without unlocking.
_DIES_AFTER_FORKING = """
import os, sys
from nefertari._core.file_lock import file_lock
with file_lock(sys.argv[1], 0):
    if os.fork() == 0:
        print("forked", flush=True)
        sys.stdin.read()
    os._exit(0)
"""


def test_one_holder_at_a_time(tmp_path):
    path = tmp_path / "new" / "folder" / "lock"
    with file_lock(path, 0) as first, file_lock(path, 0.01) as second:
        assert (first, second) == (True, False)
    with file_lock(path, 0) as later:
        assert later


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_does_not_keep_the_lock_of_its_dead_parent(tmp_path):
    command = [sys.executable, "-c", _DIES_AFTER_FORKING, str(tmp_path / "lock")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"forked\n"
        parent.wait()
        with file_lock(tmp_path / "lock", 0) as held:
            assert held
