"""Nefertari with its default limits, and fields that can hold a great deal."""

from pyramid.config import Configurator
from pyramid.paster import get_app

from benchmarks.apps import folder
from nefertari import engine as eng


def main(global_config, **settings):
    config = Configurator(settings=settings)
    config.include("nefertari")

    class Note(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        title = eng.StringField()
        author = eng.StringField()
        text = eng.TextField()
        tags = eng.ListField(item_type=eng.StringField)
        details = eng.DictField()

    class Reply(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        note = eng.Relationship(document="Note", uselist=False)

    root = config.get_root_resource()
    root.add("note", "notes", model=Note)
    root.add("reply", "replies", model=Reply)
    return config.make_wsgi_app()


def __getattr__(name):
    if name != "app":
        raise AttributeError(name)
    return get_app(str(folder() / "app.ini"))
