"""The harness on clusters. It adds fail-overs that lose commits, and a limit on recovery."""

import os
import random
import time

from tests.chaos import harness, verdict
from tests.chaos.deployment import Deployment
from tests.chaos.topologies import FAIL_OVER
from tests.support.processes import until

#: Seconds from a fault's end until every client works again.
RECOVERY_LIMIT = 10
_FAULTS_IN_A_ROUND = 10


def plan(weights, count, chance):
    """Rounds of this many faults in all, with each kind if there is room.

    A fail-over is a round of its own, since its repair would hide the drift of other faults.
    """
    faults = [*weights, *chance.choices(list(weights), list(weights.values()), k=count)][:count]
    chance.shuffle(faults)
    rounds = []
    for fault in faults:
        if not rounds or FAIL_OVER in (fault, *rounds[-1]) or len(rounds[-1]) == _FAULTS_IN_A_ROUND:
            rounds.append([])
        rounds[-1].append(fault)
    return rounds


def run(folder, kind, rounds, seed=0):
    """`kind` is a subclass of `Topology`, and each round a list of its faults."""
    topology = kind(folder / "cluster", random.Random(seed))
    database, index = kind.database or topology.cluster, kind.index or topology.cluster
    with Deployment(folder, database, index) as deployment:
        deployment.start_servers()
        topology.prepare()
        deployment.start_app()
        return _ClusterTrial(deployment, seed, topology).play_all(rounds)


class _ClusterTrial(harness.Trial):
    # A cluster needs the processor too, or recovery would measure the queue for it.
    pause = 0.1

    def __init__(self, deployment, seed, topology):
        super().__init__(deployment, seed)
        self._topology = topology
        self._slow = []

    def play_all(self, rounds):
        super().play_all(rounds).problems.extend(self._slow)
        return self.report

    def play(self, name, faults):
        if faults == [FAIL_OVER]:
            self._fail_over(name)
            return
        with self._writing(name) as writers:
            # Or the first fault would be blamed for a search server that is still warming up.
            until(lambda: any(writer.listed_at for writer in writers), "a list does not lag")
            for fault in faults:
                self._topology.inflict(fault)
                self._recover(fault, writers, time.monotonic())
                if self.report.problems:
                    break
        self._compare()

    def _recover(self, fault, writers, ended):
        """Wait until each client has written, and one has read a list that does not lag."""

        def wait_for(condition):
            def has_happened():
                self._deployment.revive()
                return condition() or self.report.problems

            until(has_happened, f"requests work after `{fault}`")
            return time.monotonic() - ended

        self.report.faults[fault] += 1
        writes = wait_for(lambda: all(writer.wrote_at > ended for writer in writers))
        lists = wait_for(lambda: any(writer.listed_at > ended for writer in writers))
        self.report.recoveries.append(lists)
        if lists > RECOVERY_LIMIT:  # which does not end the run, since the data is still right
            self._slow.append(
                f"slow recovery: writes took {writes:.1f} s and lists {lists:.1f} s after "
                f"`{fault}`, at {time.strftime('%X')} with a load of {os.getloadavg()[0]:.0f}"
            )

    def _fail_over(self, name):
        cluster, writes = self._topology.cluster, self.report.ledger.writes
        with self._writing(f"{name}a"):
            self._let_work()
            replicated = len(writes)
            cluster.wait_for_standby()
            cluster.replication.cut()
            self._let_work()
            cluster.primary.kill()
        # Those clients remember rows that are about to be lost, so new ones take over.
        writes[replicated:] = [write._replace(may_be_lost=True) for write in writes[replicated:]]
        cluster.fail_over()
        ended = time.monotonic()
        with self._writing(f"{name}b") as writers:
            self._recover(FAIL_OVER, writers, ended)
        cluster.rebuild_standby()
        rows = self._compare(has_lost_commits=True)
        self.report.lost += verdict.count_lost(writes[replicated:], rows)
