"""The engine that `nefertari.engine` names in the settings: its base classes, fields and helpers.

Import models after `config.include("nefertari")`. Until then this is the SQL engine.
"""

from typing import Any

from nefertari.backend import _engine_loader


def includeme(config: Any) -> None:
    """Choose the engine and set up the app's database. `config.include("nefertari")` does it."""
    from nefertari._config.excepthook import report_briefly
    from nefertari._config.guards import refuse_guards
    from nefertari._config.hooks import HOOKS
    from nefertari.backend._app import App

    report_briefly()
    refuse_guards()
    config.include("nefertari._config.environment")
    settings = config.get_settings()
    engines = _engine_loader.activate(settings)
    App.install(config.registry, engines[0], HOOKS)
    config.include("nefertari.backend._transactions")
    for engine in engines:
        config.include(engine)


def __getattr__(name: str) -> Any:
    if name == "engines":
        return _engine_loader.active_engines()
    if name == "__all__" or not name.startswith("__"):
        engine = _engine_loader.active_engine()
        if name == "__all__" or name in engine.__all__:
            return getattr(engine, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
