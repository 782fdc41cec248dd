"""Clients that write at random, and note what they were told."""

import enum
import random
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.chaos.app import REFUSE

_MOST_SQUADS = 4
#: What the 503 says when the database went away in the middle of a commit.
_UNCONFIRMED = "did not confirm the write"


class Outcome(enum.Enum):
    ACKNOWLEDGED = "acknowledged"
    REFUSED = "refused"
    #: No answer came, so the write may be there or not, but never in part.
    UNKNOWN = "unknown"


class Row(NamedTuple):
    collection: str
    key: str

    def __str__(self):
        return f"/{self.collection}/{self.key}"


class Write(NamedTuple):
    request: str
    rows: tuple[Row, ...]
    #: What it adds to each of the rows. None if it deletes them.
    mark: str | None
    outcome: Outcome
    #: Whether it came so shortly before an asynchronous fail-over that the standby may lack it.
    may_be_lost: bool = False


@dataclass
class Ledger:
    writes: list[Write] = field(default_factory=list)
    #: Collection reads that were checked against the write just before them.
    reads: list[Row] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def outcomes(self):
        return Counter(write.outcome for write in list(self.writes))


class Writer(threading.Thread):
    """It marks `shared` rows, as other writers do. Its squads, a team with players, are its own."""

    def __init__(self, server, ledger, name, shared, seed, pause=0):
        super().__init__(name=name, daemon=True)
        self.stopping = threading.Event()
        #: When it sent the latest write that was acknowledged, and the latest list it could check.
        self.wrote_at = self.listed_at = 0.0
        self._pause = pause
        self._server = server
        self._ledger = ledger
        self._shared = shared
        self._random = random.Random(f"{seed} {name}")
        self._squads = {}
        self._serial = 0

    def run(self):
        weights = {
            self._found_squad: 4,
            self._mark_own_row: 8,
            self._mark_shared_row: 3,
            self._mark_squad: 3,
            self._move_player: 3,
            self._delete_player: 2,
            self._delete_players: 1,
            self._delete_team: 1,
            self._repeat_a_key: 1,
        }
        try:
            while not self.stopping.wait(self._pause):
                (step,) = self._random.choices(list(weights), list(weights.values()))
                (step if self._squads else self._found_squad)()
        except Exception as error:
            self._ledger.problems.append(f"writer {self.name} crashed: {error!r}")

    def _unique(self):
        self._serial += 1
        return f"{self.name}n{self._serial}"

    def _send(self, method, path, body, rows, mark, is_wrong=False):
        """One write in ten is refused by the app, after the database has taken it."""
        is_refused = self._random.random() < 0.1
        sent = time.monotonic()
        reply = self._server.request(method, path, body, {REFUSE: "yes"} if is_refused else {})
        request = f"{method} {path}"
        if reply is None or (reply.status == 503 and _UNCONFIRMED in reply.json["message"]):
            outcome = Outcome.UNKNOWN
        else:
            outcome = Outcome.ACKNOWLEDGED if reply.status < 300 else Outcome.REFUSED
            expected = (409,) if is_refused or is_wrong else (200, 201)
            self._expect(request, reply, expected)
        self._ledger.writes.append(Write(request, tuple(rows), mark, outcome))
        if outcome is Outcome.ACKNOWLEDGED:
            self.wrote_at = sent
            if rows and self._random.random() < 0.3:
                self._read_back(self._random.choice(rows), mark)
        return outcome

    def _expect(self, request, reply, statuses):
        if reply.status == 503 and "Retry-After" in reply.headers:
            time.sleep(0.1)
        elif reply.status not in statuses:
            self._ledger.problems.append(f"{request} was answered {reply.status}: {reply.json}")

    def _read_back(self, row, mark):
        """A list has every write that was acknowledged before it, or else says that it lags."""
        path, sent = f"/{row.collection}?id={row.key}", time.monotonic()
        if (reply := self._server.request("GET", path)) is None:
            return
        self._expect(f"GET {path}", reply, (200,))
        if reply.status == 200 and "X-Index-Lag" not in reply.headers:
            self.listed_at = sent
            self._ledger.reads.append(row)
            has_mark = [mark in document["marks"] for document in reply.json["data"]]
            if has_mark != ([True] if mark else []):
                lacked, seen = mark or "the delete", reply.json["data"]
                self._ledger.problems.append(f"stale read: {path} lacks {lacked}: {seen}")

    def _mark(self, row, **values):
        mark = self._unique()
        return self._send("PATCH", str(row), {"marks": [mark], **values}, [row], mark)

    def _any_team(self):
        return self._random.choice(list(self._squads))

    def _found_squad(self):
        if len(self._squads) >= _MOST_SQUADS:
            del self._squads[next(iter(self._squads))]  # its rows stay as they are, for good
        team, mark = Row("teams", self._unique()), self._unique()
        body = {"id": team.key, "marks": [mark]}
        if self._send("POST", "/teams", body, [team], mark) is not Outcome.ACKNOWLEDGED:
            return
        players, mark = [Row("players", self._unique()) for _ in range(4)], self._unique()
        body = [{"id": player.key, "team": team.key, "marks": [mark]} for player in players]
        if self._send("POST", "/players", body, players, mark) is Outcome.ACKNOWLEDGED:
            self._squads[team] = players

    def _mark_own_row(self):
        team = self._any_team()
        self._mark(self._random.choice([team, *self._squads[team]]))

    def _mark_shared_row(self):
        self._mark(self._random.choice(self._shared))

    def _mark_squad(self):
        team, mark = self._any_team(), self._unique()
        path = f"/players?team={team.key}"
        if (
            self._send("PATCH", path, {"marks": [mark]}, self._squads[team], mark)
            is Outcome.UNKNOWN
        ):
            del self._squads[team]  # it may still run, and miss a player who leaves

    def _move_player(self):
        old, new = self._any_team(), self._any_team()
        if old != new and len(self._squads[old]) > 1:
            player = self._squads[old][-1]
            outcome = self._mark(player, team=new.key)
            if outcome is Outcome.ACKNOWLEDGED:
                self._squads[new].append(self._squads[old].pop())
            elif outcome is Outcome.UNKNOWN:
                del self._squads[old], self._squads[new]

    def _delete_player(self):
        team = self._any_team()
        player = self._squads[team][-1]
        self._remove(team, str(player), [player])

    def _delete_players(self):
        team = self._any_team()
        self._remove(team, f"/players?team={team.key}", self._squads[team])

    def _delete_team(self):
        team = self._any_team()
        self._remove(team, str(team), [team, *self._squads[team]])

    def _remove(self, team, path, rows):
        outcome = self._send("DELETE", path, None, rows, None)
        if outcome is Outcome.ACKNOWLEDGED:
            self._squads[team] = [player for player in self._squads[team] if player not in rows]
        if outcome is Outcome.UNKNOWN or not self._squads[team]:
            del self._squads[team]

    def _repeat_a_key(self):
        """The first element is good, and must go when the second is refused."""
        team, mark = self._any_team(), self._unique()
        players = [Row("players", self._unique()), self._squads[team][0]]
        body = [{"id": player.key, "team": team.key, "marks": [mark]} for player in players]
        self._send("POST", "/players", body, players, mark, is_wrong=True)
