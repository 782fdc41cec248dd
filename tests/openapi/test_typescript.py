"""A client that openapi-typescript makes from the document compiles under strict TypeScript."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from nefertari.resource import WireFormat
from nefertari.view import ModelView
from tests.openapi.reading import document_of

#: `make` installs them here, if there is an npm.
MODULES = Path(sys.prefix, "typescript", "node_modules")

pytestmark = pytest.mark.local


@pytest.fixture
def api(eng, make_api):
    class Book(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        title = eng.StringField(required=True)
        copies = eng.IntegerField(default=1)
        state = eng.ChoiceField(choices=["in", "out"], default="in", required=True)

        @eng.computed
        def is_mine(self, request) -> bool:
            return False

    class Books(ModelView):
        def show(self, **kwargs):
            return super().show(**kwargs)

    def configure(config, root):
        root.add("book", "books", model=Book, view=Books)
        wire = WireFormat(item_key="volume", page_keys={"data": "volumes"})
        root.add("volume", "volumes", model=Book, wire_format=wire)

    return make_api(configure, **{"nefertari.defaults": "1.1"})


def test_a_generated_client_compiles(api, tmp_path):
    if not MODULES.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no TypeScript: `make` needs npm")
    (tmp_path / "node_modules").symlink_to(MODULES)
    (tmp_path / "api.json").write_bytes(api.get("/openapi.json").body)
    (tmp_path / "exact.json").write_bytes(api.get("/openapi.json?variants=false").body)
    shutil.copy(Path(__file__).with_name("client.ts"), tmp_path)
    for command in (
        "openapi-typescript api.json -o api.d.ts",
        "openapi-typescript exact.json -o exact.d.ts",
        "tsc --strict --noEmit --skipLibCheck --target es2022 --module preserve client.ts",
    ):
        program, *arguments = command.split()
        done = subprocess.run(
            [MODULES / ".bin" / program, *arguments], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr


def test_what_changes_the_form_of_an_answer_is_listed_only_with_variants(api):
    plain, full = document_of(api), document_of(api, "/openapi.json?variants=true")
    more = full.parameters("GET /books").keys() - plain.parameters("GET /books").keys()
    assert more == {"_count", "_aggs", "_fields", "_format"}
    assert plain.ids == full.ids
    assert plain.fields("BookCreate")["copies"]["x-nefertari-default"] == 1
    api.get("/openapi.json?variants=some", status=400)
