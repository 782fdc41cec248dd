"""Rounds of writing under faults. After each the writers stop, and everything is compared."""

import contextlib
import functools
import random
import time
from collections import Counter
from dataclasses import dataclass, field

from tests.chaos import verdict
from tests.chaos.deployment import Deployment
from tests.chaos.outside import OutsideProgram
from tests.chaos.writers import Ledger, Outcome, Row, Write, Writer
from tests.support.processes import until

_WRITERS = 6
#: Writes that have to be acknowledged after a fault, so that the next one hits a working app.
_WRITES_BETWEEN = 8
_MODELS = {"Team": "teams", "Player": "players"}

#: Faults that are a SIGKILL, besides the `stop ...` ones that are a clean shutdown.
KILLS = (
    "kill worker",
    "kill server",
    "kill indexer",
    "kill rebuild",
    "kill database",
    "kill search",
)


@dataclass
class Report:
    faults: Counter = field(default_factory=Counter)
    ledger: Ledger = field(default_factory=Ledger)
    rebuilds: int = 0
    #: In the last comparison.
    documents: int = 0
    #: On clusters: the seconds from each fault's end until requests worked.
    recoveries: list[float] = field(default_factory=list)
    #: Acknowledged writes that an asynchronous standby lacked when it was promoted.
    lost: int = 0

    @property
    def kills(self):
        return sum(self.faults[name] for name in KILLS)

    @property
    def problems(self):
        return self.ledger.problems


def run(folder, database, index, rounds, seed=0, **options):
    """Each round is a list of faults, which may begin with `rebuild`.

    Faults of a server that this pair of back ends does not have are left out. With
    `has_triggers`, two of the writers are other programs, which write in SQL.
    """
    with Deployment(folder, database, index, **options) as deployment:
        deployment.start_servers()
        deployment.start_app()
        return Trial(deployment, seed).play_all(rounds)


class Trial:
    #: Seconds that a client rests between its steps.
    pause = 0

    def __init__(self, deployment, seed):
        self.report = Report()
        self._deployment = deployment
        self._seed = seed
        self._random = random.Random(seed)
        self._generations = self._read_index()[0]
        self._repairs = 0

    def play_all(self, rounds):
        """Returns the report, after the last round or the first with a problem."""
        log, problems = self._deployment.log, self.report.problems
        for number, faults in enumerate(rounds):
            try:
                self.play(f"r{number}", faults)
            except TimeoutError as error:
                problems.append(str(error))
            if problems:
                break
        if "Traceback" in log.read_text(errors="replace"):
            problems.append(f"{log} holds a traceback")
        return self.report

    def play(self, name, faults):
        with self._writing(name):
            for fault in faults:
                self._let_work()
                if self._inflict(*fault.split()):
                    self.report.faults[fault] += 1
            if "rebuild" in faults:
                self._finish_rebuild()
            self._let_work()
        self._compare(was_rebuilt="rebuild" in faults)

    @contextlib.contextmanager
    def _writing(self, name):
        server, ledger = self._deployment.server, self.report.ledger
        shared = self._create_shared_rows(name)
        servers = [server] * _WRITERS
        if self._deployment.has_triggers:
            servers[:2] = [OutsideProgram(server, self._deployment.settings["sqlalchemy.url"])] * 2
        writers = [
            Writer(server, ledger, f"{name}w{number}", shared, self._seed, self.pause)
            for number, server in enumerate(servers)
        ]
        for writer in writers:
            writer.start()
        try:
            yield writers
        finally:
            for writer in writers:
                writer.stopping.set()
        for writer in writers:
            writer.join()

    def _create_shared_rows(self, name):
        team, player = Row("teams", f"{name}team"), Row("players", f"{name}player")
        for row, links in ((team, {}), (player, {"team": team.key})):
            path, body = f"/{row.collection}", {"id": row.key, "marks": [name], **links}
            reply = until(functools.partial(self._post, path, body), "the app takes writes")
            assert reply.status == 201, reply
            self.report.ledger.writes.append(Write(path, (row,), name, Outcome.ACKNOWLEDGED))
        return [team, player]

    def _post(self, path, body):
        """The reply, unless it asks to try again, as it may just after a fail-over."""
        reply = self._deployment.server.request("POST", path, body)
        return reply if reply and reply.status != 503 else None

    def _let_work(self):
        def acknowledged():
            return self.report.ledger.outcomes()[Outcome.ACKNOWLEDGED]

        def has_worked():
            self._deployment.revive()
            return acknowledged() >= goal or self.report.problems

        goal = acknowledged() + _WRITES_BETWEEN
        until(has_worked, "writes are acknowledged")
        time.sleep(self._random.uniform(0, 0.3))

    def _inflict(self, action, target=None):
        """Returns whether there was something to hit."""
        deployment = self._deployment
        if action == "rebuild":
            deployment.start_rebuild()
            return False
        if target in ("database", "search"):
            return self._interrupt(getattr(deployment, target), action)
        if target == "worker":
            return deployment.kill_worker(self._random.choice)
        if target == "rebuild":
            if deployment.has_rebuild_ended:
                self._finish_rebuild()
                deployment.start_rebuild()
            until(deployment.is_rebuild_under_way, "the rebuild has begun")
            time.sleep(self._random.uniform(0, 0.2))
        elif target == "indexer":
            until(deployment.is_indexer_ready, "the indexer has started")
        return getattr(deployment, f"kill_{target}")()

    def _interrupt(self, server, action):
        if server is None:
            return False
        getattr(server, action)()
        if server is self._deployment.search:
            self._let_work()  # writes need no index
        else:
            time.sleep(self._random.uniform(0.2, 1))
        server.start()
        return True

    def _finish_rebuild(self):
        """One that met an outage has said so and exited, and is run again as an operator would."""
        for _ in range(3):
            if self._deployment.finish_rebuild() == 0:
                self.report.rebuilds += 1
                return
            self._deployment.start_rebuild()
        self.report.problems.append("the rebuild failed three times")

    def _read_index(self):
        generations, documents = {}, []
        for model, collection in _MODELS.items():
            reply = self._deployment.server.request("GET", f"/documents/{model}")
            assert reply and reply.status == 200, reply
            generations[model] = reply.json["generation"]
            documents += [(Row(collection, item["_pk"]), item) for item in reply.json["documents"]]
        return generations, documents

    def _compare(self, was_rebuilt=False, has_lost_commits=False):
        """Returns the rows. After lost commits the app may repair or rebuild its index."""
        report = self.report
        repairs = self._deployment.wait_until_healthy().get("repairs", 0)
        rows = verdict.read_database(self._deployment.settings)
        generations, documents = self._read_index()
        report.documents = len(documents)
        report.problems.extend(verdict.broken_promises(report.ledger.writes, rows))
        report.problems.extend(verdict.drift(rows, documents))
        if self._deployment.has_vectors:
            players = self._deployment.server.request("GET", "/documents/Player").json
            report.problems.extend(verdict.wrong_vectors(rows, players["similarities"]))
        # An index that repaired or rebuilt itself would have wiped out the evidence.
        if repairs > self._repairs and not has_lost_commits:
            report.problems.append(f"index drift: the app made {repairs - self._repairs} repairs")
        for model, name in generations.items():
            if (name != self._generations[model]) != was_rebuilt and not has_lost_commits:
                happened = "was not rebuilt" if was_rebuilt else "was rebuilt unasked"
                report.problems.append(f"the index of {model} {happened}")
        self._generations, self._repairs = generations, repairs
        return rows
