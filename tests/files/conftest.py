import pytest


@pytest.fixture
def make_files_api(make_api, tmp_path):
    def make(configure, **settings):
        own = {"files.url": str(tmp_path / "files"), "nefertari.defaults": "1.1"}
        return make_api(configure, **{**own, **settings})

    return make
