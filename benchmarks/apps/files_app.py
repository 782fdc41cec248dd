"""Nefertari with a FileField, and a conflict that makes each upload run twice."""

from pyramid.config import Configurator

from benchmarks.apps import folder
from nefertari import engine as eng
from nefertari.errors import TransientError
from nefertari.view import ModelView

config = Configurator(settings={"sqlalchemy.url": f"sqlite:///{folder()}/app.sqlite"})
config.include("nefertari")


class Film(eng.BaseDocument):
    id = eng.IdField(primary_key=True)
    file = eng.FileField(max_size=2**31)


class FilmsView(ModelView):
    Model = Film

    def perform_create(self, values):
        film = super().perform_create(values)
        if self.request.environ["retry.attempt"] == 0:
            raise TransientError()
        return film


config.get_root_resource().add("film", "films", view=FilmsView)
app = config.make_wsgi_app()
