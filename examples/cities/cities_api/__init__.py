"""The world's countries and cities as a searchable REST API."""

from pathlib import Path
from typing import Any

from pyramid.config import Configurator
from pyramid.httpexceptions import HTTPFound

from nefertari import engine

MIGRATIONS = Path(__file__).parents[1] / "migrations"


def main(global_config, **settings):
    config = Configurator(settings=settings)
    config.include("nefertari")

    # Imported after the include, which chooses the engine that models are declared on.
    from .models import City, Country

    root = config.get_root_resource()
    root.add("city", "cities", model=City)
    country = root.add("country", "countries", model=Country)
    country.add("city", "cities", model=City)

    # So that an older database opens at once. A real project runs `nefertari migrate` to deploy.
    registry: Any = config.registry
    if not registry.nefertari.is_command:
        engine.migrate(registry.nefertari, MIGRATIONS)
    return config.make_wsgi_app()


def front_page(global_config):
    """Sends a browser from the server's root to the search."""
    return HTTPFound("/api/cities")
