"""Nefertari with the 1.1 defaults, and models that say what a searcher would."""

from pyramid.config import Configurator
from pyramid.paster import get_app

from benchmarks.apps import folder
from nefertari import engine as eng


def main(global_config, **settings):
    config = Configurator(settings={"nefertari.defaults": "1.1", **settings})
    config.include("nefertari")
    root = config.get_root_resource()
    by_meaning = "search.embedding_model" in settings

    if settings.get("bench.collection") == "abstracts":

        class Abstract(eng.ESBaseDocument):
            _semantic_fields = ["title", "text"] if by_meaning else []

            id = eng.IntegerField(primary_key=True)
            title = eng.TextField(language="english")
            text = eng.TextField(language="english")

        root.add("abstract", "abstracts", model=Abstract)
    else:

        class City(eng.ESBaseDocument):
            __tablename__ = "cities"
            _rank_by = "population"
            _semantic_fields = ["name", "timezone"] if by_meaning else []

            id = eng.IntegerField(primary_key=True)
            name = eng.StringField(required=True, weight=3)
            country = eng.StringField(required=True)
            population = eng.IntegerField(min_value=0)
            latitude = eng.FloatField()
            longitude = eng.FloatField()
            timezone = eng.StringField()
            if "bench.points" in settings:
                location = eng.GeoPointField()

        root.add("city", "cities", model=City)
    return config.make_wsgi_app()


def __getattr__(name):
    if name != "app":
        raise AttributeError(name)
    return get_app(str(folder() / "app.ini"))
