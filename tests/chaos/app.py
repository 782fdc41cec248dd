"""The app under fire: teams and players, whose documents embed one another.

Every write adds a mark of its own to the rows it touches, so it can be looked for afterwards.
"""

import sys
import time

from pyramid.config import Configurator
from pyramid.exceptions import ConfigurationError
from pyramid.paster import get_app, setup_logging

from nefertari import engine as eng
from nefertari import events
from nefertari._core.batching import batched
from nefertari.json_httpexceptions import JHTTPConflict, JHTTPServiceUnavailable
from nefertari.query import EVERYTHING, In
from nefertari.schema import Schema
from tests.support import embedding

#: A request with this header is refused after its rows have been written.
REFUSE = "X-Refuse"
#: A vector is checked by its similarity to this text.
PROBE = "probe"


def embed(texts):
    """Slow enough for kills to fall into it."""
    time.sleep(0.05)
    return embedding.embed(texts)


def from_ini(path):
    setup_logging(path)
    try:
        return get_app(path, "main")
    except (ConfigurationError, JHTTPServiceUnavailable) as error:  # the database is down
        sys.exit(f"Cannot start: {error}")


def main(global_config, **settings):
    if settings["chaos.outbox"] == "off":
        Schema.is_tracked = False
    config = Configurator(settings=settings)
    config.include("nefertari")

    class Team(eng.ESBaseDocument):
        __tablename__ = "teams"
        _nested_relationships = ["players"]
        id = eng.StringField(primary_key=True)
        marks = eng.ListField(item_type=eng.StringField)
        players = eng.Relationship(
            document="Player", backref_name="team", backref_ondelete="CASCADE"
        )

    class Player(eng.ESBaseDocument):
        __tablename__ = "players"
        _nested_relationships = ["team"]
        _semantic_fields = ["marks"] if "search.embedding_model" in settings else []
        id = eng.StringField(primary_key=True)
        marks = eng.ListField(item_type=eng.StringField)
        team_id = eng.ForeignKeyField(
            ref_document="Team",
            ref_column="teams.id",
            ref_column_type=eng.StringField,
            ref_ondelete="CASCADE",
        )

    root = config.get_root_resource()
    root.add("team", "teams", model=Team)
    root.add("player", "players", model=Player)
    writes = ("Create", "Update", "Delete", "UpdateMany", "DeleteMany")
    config.subscribe_to_events(_refuse, [getattr(events, f"After{name}") for name in writes])
    config.add_route("documents", "/documents/{model}")
    config.add_view(_documents, route_name="documents", renderer="json")
    return config.make_wsgi_app()


def _refuse(event):
    if REFUSE in event.view.request.headers:
        raise JHTTPConflict("Refused on request")


def _documents(request):
    """The index as it is. A collection read would first catch up, or ask the database instead."""
    app = request.registry.nefertari
    schema = app.catalog.schemas[request.matchdict["model"]]
    index = app.search.runtime.generations.current(schema, recheck=True).index
    documents, similarities = list(index.scan(EVERYTHING)), {}
    if (layout := app.search.runtime.plan.layouts[schema]).semantic:
        [probe] = layout.semantic.model.embed([PROBE])
        for keys in batched((document["id"] for document in documents), 1000):
            among = layout.lower_condition(In("id", tuple(keys)))
            similarities.update((k, s) for k, _, s in index.search_vectors(among, probe, 1000))
    return {"generation": index.name, "documents": documents, "similarities": similarities}
