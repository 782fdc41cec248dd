"""What must hold afterwards. The rows come from the database's own driver, not from Nefertari."""

import contextlib
import json
import sqlite3
from typing import NamedTuple

from tests.chaos.app import PROBE
from tests.chaos.writers import Outcome, Row
from tests.support import embedding


class Stored(NamedTuple):
    marks: list[str]
    team: str | None


def read_database(settings):
    """Every row, as {Row: Stored}."""
    if url := settings.get("mongodb.url"):
        return _read_mongodb(url)
    url = settings["sqlalchemy.url"]
    if url.startswith("sqlite:///"):
        connection = sqlite3.connect(url.removeprefix("sqlite:///"))
    else:
        import psycopg2

        connection = psycopg2.connect(url)
    with contextlib.closing(connection):
        cursor = connection.cursor()
        cursor.execute(
            "SELECT 'teams', id, marks, NULL FROM teams "
            "UNION ALL SELECT 'players', id, marks, team_id FROM players"
        )
        return {
            Row(table, key): Stored(json.loads(marks) if isinstance(marks, str) else marks, team)
            for table, key, marks, team in cursor.fetchall()
        }


def _read_mongodb(url):
    import pymongo

    with pymongo.MongoClient(url) as client:
        return {
            Row(f"{name}s", stored["_id"]): Stored(stored["marks"], stored.get("team"))
            for name in ("team", "player")
            for stored in client.get_database()[name].find()
        }


def broken_promises(writes, rows):
    """Where the database is not as the clients were told."""
    maybe_deleted = {
        row
        for write in writes
        if write.mark is None and write.outcome is not Outcome.REFUSED
        for row in write.rows
    }
    for write in writes:
        if write.mark is None and write.may_be_lost:
            continue  # its rows may be missing because their creation was lost
        if write.mark is None:
            done = [row not in rows for row in write.rows]
            if write.outcome is Outcome.REFUSED:
                done = [row not in rows for row in write.rows if row not in maybe_deleted]
        else:
            left = [row for row in write.rows if row in rows or row not in maybe_deleted]
            done = [row in rows and write.mark in rows[row].marks for row in left]
        if write.outcome is Outcome.ACKNOWLEDGED and not all(done) and not write.may_be_lost:
            yield f"lost write: {write}"
        elif write.outcome is Outcome.REFUSED and any(done):
            yield f"refused write is in the database: {write}"
        elif any(done) and not all(done):
            yield f"half a write is in the database: {write}"


def count_lost(writes, rows):
    """How many acknowledged writes are certainly missing: a row is there, as it was before."""
    return sum(
        any(row in rows and write.mark not in rows[row].marks for row in write.rows)
        for write in writes
        if write.outcome is Outcome.ACKNOWLEDGED
    )


def drift(rows, documents):
    """Where the index, given as (Row, document) pairs, differs from the database."""
    expected = _documents_of(rows)
    for row, document in documents:
        if (wanted := expected.pop(row, None)) is None:
            yield f"index drift: {row} has a document too many"
        elif _without_foreign_keys(document) != wanted:
            yield f"index drift: {row} is {document}, and should be {wanted}"
    yield from (f"index drift: {row} has no document" for row in expected)


def wrong_vectors(rows, similarities):
    """The players whose vector is not that of their marks, by its similarity to `PROBE`."""
    for row, stored in rows.items():
        if row.collection == "players":
            wanted = embedding.similarity(PROBE, " ".join(stored.marks))
            if row.key not in similarities:
                yield f"index drift: {row} has no vector"
            elif abs(similarities[row.key] - wanted) > 1e-4:
                yield f"index drift: {row} has the vector of another text"


def _documents_of(rows):
    teams, players = {}, {}
    for (collection, key), stored in sorted(rows.items()):
        form = {"_pk": key, "id": key, "marks": stored.marks}
        if collection == "teams":
            teams[key] = {**form, "_type": "Team", "players": []}
        else:
            players[key] = {**form, "_type": "Player", "team": stored.team}
    for key, player in players.items():
        if player["team"] in teams:
            teams[player["team"]]["players"].append(key)
    return {
        **{
            Row("teams", key): {**team, "players": [players[name] for name in team["players"]]}
            for key, team in teams.items()
        },
        **{
            Row("players", key): {**player, "team": teams.get(player["team"], player["team"])}
            for key, player in players.items()
        },
    }


def _without_foreign_keys(value):
    """Only SQL engines have `team_id`, which repeats `team`."""
    if isinstance(value, list):
        return list(map(_without_foreign_keys, value))
    if isinstance(value, dict):
        return {name: _without_foreign_keys(v) for name, v in value.items() if name != "team_id"}
    return value
