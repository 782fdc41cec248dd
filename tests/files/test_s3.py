"""Files in a bucket of a real server."""

import os
from urllib.parse import urlsplit

import obstore
import pytest
import transaction

from tests.files.support import PNG, send, settle
from tests.support import backends

pytestmark = pytest.mark.local


@pytest.fixture
def settings():
    """With an endpoint and a login, obstore looks for neither anywhere else."""
    if not (url := backends.server_url("s3")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no S3 server: run `make servers`")
    server = urlsplit(url)
    return {
        "files.url": f"s3:/{server.path}/{backends.unique_name()}",
        "files.endpoint": f"http://{server.hostname}:{server.port}",
        "files.region": "us-east-1",
        "files.access_key_id": server.username,
        "files.secret_access_key": server.password,
    }


def test_a_bucket(eng, make_api, settings):
    class Note(eng.BaseDocument):
        __tablename__ = "notes"
        id = eng.IntegerField(primary_key=True)
        file = eng.FileField()

    api = make_api({"note/notes": Note}, **settings)
    bucket = api.nefertari.files.storage._store

    def sizes():
        settle(api)
        return sorted(each["size"] for each in obstore.list(bucket).collect())

    large = PNG * 35_000  # more than one part
    url = send(api, "POST", "/notes", 201, id="1", file=("a.png", large)).json["file"]["url"]
    send(api, "POST", "/notes", 201, id="2", file=("empty", b""))
    send(api, "POST", "/notes", 409, id="2", file=("a.png", PNG))
    assert sizes() == [0, len(large)]
    assert api.get(url).body == large
    assert api.get(url, headers={"Range": "bytes=1-3"}, status=206).body == b"PNG"
    assert api.head(url).content_length == len(large)
    assert api.get("/notes/2/file").body == b""

    send(api, "PATCH", "/notes/1", 200, file=("a.png", PNG))
    with transaction.manager:
        Note.get_item(id=2).update({"file": Note.get_item(id=1).file})
    assert api.get("/notes/2/file").body == PNG
    assert sizes() == [len(PNG)] * 2

    refused = make_api({"note/notes": Note}, **{**settings, "files.secret_access_key": "wrong"})
    refused.get(url, status=503)
    send(refused, "PATCH", "/notes/1", 503, file=("a", b"new"))
    api.delete("/notes/1")
    assert sizes() == [len(PNG)]
    obstore.delete(bucket, [each["path"] for each in obstore.list(bucket).collect()])
    api.get("/notes/2/file", status=404)
