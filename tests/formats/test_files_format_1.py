"""Files as format 1 stored them must open in every later release. Never edit the archive."""

import shutil
from pathlib import Path

import pytest

from tests.files.support import stored


@pytest.mark.local
def test_rows_ledger_and_markers(eng, make_api, tmp_path):
    """It has the file of a row, that of a row which SQL deleted, and that of a killed upload."""
    shutil.unpack_archive(Path(__file__).with_name("files_format_1.zip"), tmp_path)

    class Note(eng.BaseDocument):
        __tablename__ = "notes"
        id = eng.IntegerField(primary_key=True)
        file = eng.FileField()

    settings = {"sqlalchemy.url": f"sqlite:///{tmp_path}/app.sqlite", "files.cleanup_interval": "0"}
    api = make_api({"note/notes": Note}, **settings)

    file = api.get("/notes/1").json["file"]
    assert (file["name"], file["size"], file["content_type"]) == ("crème.txt", 4, "text/plain")
    assert api.get(file["url"]).body == b"kept"
    assert stored(api) == [b"", b"deleted", b"kept", b"killed"]
    api.nefertari.files.ledger.sweep()
    assert stored(api) == [b"kept"]
