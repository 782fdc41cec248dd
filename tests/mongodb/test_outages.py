"""A replica set that loses replies, and crashes."""

import pytest

from tests.mongodb.support import ON_MONGODB, column, database_on
from tools.servers import MongoDB

pytestmark = ON_MONGODB


@pytest.fixture
def server(tmp_path):
    with MongoDB(tmp_path / "mongod") as server:
        yield server


@pytest.fixture
def database(server):
    backend = database_on(server)
    backend.settings["mongodb.url"] += "&serverSelectionTimeoutMS=1000&heartbeatFrequencyMS=500"
    return backend


def test_each_acknowledged_write_is_stored_once(api, raw, server):
    faults = (
        {"errorCode": 112},  # refused, so the request runs again
        {"closeConnection": True},  # unknown, so only the commit is sent again
        {"writeConcernError": {"code": 64, "errmsg": "timed out"}},  # done, but unconfirmed
    )
    for pages, fault in enumerate(faults):
        data = {"failCommands": ["commitTransaction"], **fault}
        raw.client.admin.command("configureFailPoint", "failCommand", mode={"times": 2}, data=data)
        url = api.post_json("/books", {"pages": pages}, status=201).json["_self"]
        assert raw.book.count_documents({}) == pages + 1

    server.kill()
    refusal = api.post_json("/books", {"pages": 99}, status=503)
    assert "Retry-After" in refusal.headers
    assert str(server.port) not in refusal.text
    server.start()
    for _ in range(10):  # the driver notices within a heartbeat
        if api.get(url, status=(200, 503)).status_code == 200:
            break
    api.post_json("/books", {"pages": 3}, status=201)
    assert column(api, "/books?_sort=pages", "pages") == [0, 1, 2, 3]


def test_a_key_is_drawn_again_after_a_lost_connection(api, raw):
    data = {"failCommands": ["findAndModify"], "closeConnection": True}
    raw.client.admin.command("configureFailPoint", "failCommand", mode={"times": 1}, data=data)
    assert api.post_json("/notes", {"text": "a"}, status=201).json["id"] == 1
