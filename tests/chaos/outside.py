"""Another program, which writes with the database's driver and knows nothing of Nefertari."""

import contextlib
import json
import sqlite3
from urllib.parse import parse_qsl, urlsplit

from tests.chaos.app import REFUSE
from tests.support.processes import Reply

_UNAVAILABLE = Reply(503, {"Retry-After": "1"}, {"message": "The database is down or busy"})


class OutsideProgram:
    """Stands in for the server of a `Writer`: its writes become SQL, and its reads go on."""

    def __init__(self, server, url):
        self._server = server
        self._url = url
        self._sqlite = url.startswith("sqlite:///")
        if self._sqlite:
            self._driver = sqlite3
        else:
            import psycopg2

            self._driver = psycopg2

    def request(self, method, path, body=None, headers=()):
        if method == "GET":
            return self._server.request(method, path)
        is_committing = False
        try:
            with contextlib.closing(self._connect()) as connection:
                for sql, params in self._statements(method, path, body):
                    connection.cursor().execute(
                        sql if self._sqlite else sql.replace("?", "%s"), params
                    )
                if REFUSE in headers:
                    return Reply(409, {}, None)
                is_committing = True
                connection.commit()
        except self._driver.IntegrityError:
            return Reply(409, {}, None)
        except self._driver.OperationalError:
            return None if is_committing else _UNAVAILABLE
        return Reply(200, {}, None)

    def _connect(self):
        if not self._sqlite:
            return self._driver.connect(self._url)
        connection = sqlite3.connect(self._url.removeprefix("sqlite:///"), timeout=10)
        connection.execute("PRAGMA foreign_keys = ON")
        return connection

    def _statements(self, method, path, body):
        url = urlsplit(path)
        table, _, key = url.path[1:].partition("/")
        if method == "POST":
            for row in body if isinstance(body, list) else [body]:
                marks = json.dumps(row["marks"]) if self._sqlite else row["marks"]
                if table == "teams":
                    yield "INSERT INTO teams (id, marks) VALUES (?, ?)", (row["id"], marks)
                else:
                    sql = "INSERT INTO players (id, marks, team_id) VALUES (?, ?, ?)"
                    yield sql, (row["id"], marks, row["team"])
            return
        where, value = ("id", key) if key else ("team_id", dict(parse_qsl(url.query))["team"])
        if method == "DELETE":
            yield f"DELETE FROM {table} WHERE {where} = ?", (value,)
            return
        longer = "json_insert(marks, '$[#]', ?)" if self._sqlite else "array_append(marks, ?)"
        yield f"UPDATE {table} SET marks = {longer} WHERE {where} = ?", (*body["marks"], value)
        if "team" in body:
            yield "UPDATE players SET team_id = ? WHERE id = ?", (body["team"], key)
