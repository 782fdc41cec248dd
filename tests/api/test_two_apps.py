"""A second app in one process does not silently take over the models."""

import pytest
import transaction
from pyramid.exceptions import ConfigurationError

from nefertari.backend import use_app

pytestmark = pytest.mark.local


@pytest.fixture
def two_apps(eng, make_api, tmp_path):
    class City(eng.BaseDocument):
        id = eng.IdField(primary_key=True)

    def make(defaults):
        settings = {"nefertari.defaults": defaults}
        first = make_api({"city/cities": City}, **settings)
        first.post_json("/cities", {})
        other = {"sqlalchemy.url": f"sqlite:///{tmp_path}/other.sqlite"}
        return City, first, make_api({"city/cities": City}, **settings, **other)

    return make


def test_models_need_a_choice_between_open_apps(two_apps):
    City, first, second = two_apps("1.1")
    assert [api.get("/cities").json["total"] for api in (first, second)] == [1, 0]
    with pytest.raises(ConfigurationError, match="use_app"):
        City.get_collection(_count=True)
    with use_app(first.app), transaction.manager:
        City().save()
    second.nefertari.close()
    assert City.get_collection(_count=True) == 2


def test_the_old_defaults_warn_and_use_the_last_app(two_apps, caplog):
    City, _, _ = two_apps("1.0")
    assert City.get_collection(_count=True) == 0
    assert "several apps are open" in caplog.text
