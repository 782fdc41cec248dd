"""The hooks through which the lower layers call the upper ones."""

from typing import Any

from nefertari._rendering.presenter import Presenter
from nefertari.acl._permissions import access_of
from nefertari.backend._app import App, Hooks
from nefertari.backend._row_policy import ModelRules
from nefertari.backend._search import SearchService
from nefertari.schema import Path
from nefertari.wrappers import validate_data_privacy


def _apply_privacy(request: Any, value: Any) -> Any:
    return Presenter(access_of(request)).convert(value)


def _open_search(app: App) -> SearchService:
    # Imported here, so that an app without indexed models never loads the search code.
    from nefertari.search._service import Search

    return Search(app)


def _model_rules(request: Any) -> ModelRules:
    return access_of(request).model_rules


def _may_read(request: Any, path: Path) -> bool:
    return access_of(request).may_read(path)


HOOKS = Hooks(_apply_privacy, validate_data_privacy, _open_search, _model_rules, _may_read)
