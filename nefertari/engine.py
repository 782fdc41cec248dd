"""The engine that `nefertari.engine` names in the settings: its base classes, fields and helpers.

Import models after `config.include("nefertari")`. Until then this is the SQL engine.
"""

from typing import Any

from nefertari import _engines


def includeme(config: Any) -> None:
    from nefertari._app import App
    from nefertari._hooks import HOOKS
    from nefertari._start_failure import report_briefly

    report_briefly()
    settings = config.get_settings()
    engines = _engines.activate(settings)
    App.install(config.registry, engines[0], HOOKS)
    config.include("nefertari._transactions")
    for engine in engines:
        config.include(engine)


def __getattr__(name: str) -> Any:
    if name == "engines":
        return _engines.active_engines()
    if name == "__all__" or not name.startswith("__"):
        engine = _engines.active_engine()
        if name == "__all__" or name in engine.__all__:
            return getattr(engine, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
