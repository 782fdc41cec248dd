"""The tree of resources: `config.get_root_resource().add("city", "cities", model=City)`."""

from functools import cached_property
from typing import Any
from urllib.parse import quote

from pyramid.events import ApplicationCreated
from pyramid.exceptions import ConfigurationError

from nefertari._endpoints._declarations import check_declarations
from nefertari.acl import CollectionACL, RootACL
from nefertari.resource import _routes
from nefertari.resource._routes import ACTIONS, PERMISSIONS, add_resource_routes
from nefertari.utils import snake2camel
from nefertari.view import BaseView, ModelView
from nefertari.view._parents import ParentLink, find_parent_link

__all__ = ["ACTIONS", "PERMISSIONS", "Resource", "add_resource_routes"]


class Resource:
    """A collection and its items, a singular resource, or the root."""

    def __init__(
        self,
        config: Any,
        member_name: str = "",
        collection_name: str = "",
        parent: "Resource | None" = None,
        uid: str = "",
        id_name: str = "",
        prefix: str = "",
    ) -> None:
        self.config = config
        self.member_name = member_name
        self.collection_name = collection_name
        self.parent = parent
        self.uid = uid
        self.prefix = prefix
        self.children: list[Resource] = []
        self.id_name: str = id_name or (parent.id_name if parent else "")
        #: The placeholder for this resource's key in its children's URLs.
        self.ancestor_id_name = id_name or f"{member_name}_id"
        #: The placeholder in this resource's own item URL.
        self.item_id_name = id_name or "id"
        self.view: Any = None
        self.view_args: dict[str, Any] = {}
        self.factory: Any = None
        self.default_factory: Any = None
        self.auth = False
        self.http_cache: Any = 0
        self.parent_field: str | None = None
        self.action_route_map: dict[str, str] = {}
        #: The action and the permission of each route name and method.
        self.operations: dict[tuple[str, str], tuple[str, str]] = {}
        #: The route of the collection, or of a singular resource; its pattern; its placeholders.
        self.collection_route = ""
        self.path = ""
        self.placeholders: tuple[str, ...] = ()
        self._keywords: dict[str, Any] = {}

    def __repr__(self) -> str:
        return f"<Resource {self.uid or 'root'}>"

    @property
    def is_root(self) -> bool:
        return self.parent is None

    @property
    def is_singular(self) -> bool:
        return self.parent is not None and not self.collection_name

    @property
    def root(self) -> "Resource":
        return self if self.parent is None else self.parent.root

    @property
    def ancestors(self) -> list["Resource"]:
        """The resources above this one, outermost first, without the root."""
        parent = self.parent
        return [] if parent is None or parent.is_root else [*parent.ancestors, parent]

    @property
    def model(self) -> Any:
        return self.view_args.get("Model") or getattr(self.view, "Model", None)

    @cached_property
    def quoted_path(self) -> str:
        return quote(self.path)

    @cached_property
    def parent_link(self) -> ParentLink | None:
        """How this resource's rows belong to those of the resource above."""
        return find_parent_link(self)

    def add(
        self,
        member_name: str,
        collection_name: str = "",
        parent: "Resource | str | None" = None,
        uid: str = "",
        **kw: Any,
    ) -> "Resource":
        """Add a child and its routes, and return it. Without `collection_name` it is singular."""
        config = self.config
        resources = config.registry._resources_map
        if isinstance(parent, str) and parent not in resources:
            raise ValueError(f"There is no resource {parent!r} to be the parent of {member_name!r}")
        above = resources[parent] if isinstance(parent, str) else parent or self
        keywords = dict(kw)
        prefix = kw.pop("prefix", "")
        uid = uid or ":".join(filter(None, [above.uid, prefix, member_name]))
        if uid in resources and resources[uid].uid == uid:
            raise ValueError(f"The resource {uid!r} already exists")

        id_name = kw.pop("id_name", "")
        child = Resource(config, member_name, collection_name, above, uid, id_name, prefix)
        child._keywords = keywords
        child.view = child._resolve_view(kw.pop("view", None), kw.pop("model", None))
        child.view_args = dict(kw.pop("view_args", {}))
        child.factory = config.maybe_dotted(kw.pop("factory", self.root.default_factory))
        child.auth = bool(kw.pop("auth", self.root.auth))
        child.http_cache = kw.pop("http_cache", self.root.http_cache)
        child.parent_field = kw.pop("parent_field", None)
        child._check_engine()
        _routes.mount(child, **kw)
        above.children.append(child)
        resources[uid] = child
        child._register_collection()
        return child

    def add_from_child(self, resource: "Resource", **kw: Any) -> "Resource":
        """Add a copy of another resource, with everything below it."""
        below = list(resource.children)
        keywords = {"view": resource.view, **resource._keywords, **kw}
        copy = self.add(resource.member_name, resource.collection_name, **keywords)
        for child in below:
            copy.add_from_child(child)
        return copy

    def _resolve_view(self, view: Any, model: Any) -> Any:
        model = self.config.maybe_dotted(model)
        if view is None and model is None:
            return self._default_view()
        view = self.config.maybe_dotted(view) or ModelView
        if not (isinstance(view, type) and issubclass(view, BaseView)):
            raise ConfigurationError(f"The view of {self.uid!r} must be a subclass of BaseView")
        if model is None or view.Model is model:
            return view
        name = f"{model.__name__}View" if view is ModelView else view.__name__
        return type(name, (view,), {"Model": model, "__module__": view.__module__})

    def _default_view(self) -> Any:
        names = [ancestor.member_name for ancestor in self.ancestors]
        stem = "_".join(
            filter(None, [*names, self.prefix, self.collection_name or self.member_name])
        )
        includes = self.config.includepath
        package = includes[0].partition(":")[0] if includes else self.config.package_name
        module, name = f"{package}.views.{stem}", f"{snake2camel(stem)}View"
        try:
            view = getattr(self.config.maybe_dotted(module), name, None)
        except ModuleNotFoundError as error:
            if not module.startswith(error.name or "?"):
                raise
            view = None
        if view is None:
            raise ConfigurationError(
                f"Resource {self.uid!r} needs model=, view=, or a class {module}:{name}"
            )
        return view

    def _check_engine(self) -> None:
        schema = getattr(self.model, "__schema__", None)
        if schema is None and issubclass(self.view, ModelView):
            raise ConfigurationError(f"{self.view.__name__} needs a Model: set it, or pass model=")
        if schema is not None and schema.catalog is not self.config.registry.nefertari.catalog:
            raise ConfigurationError(
                f"Model {schema.name} was declared on another engine than nefertari.engine names: "
                'import it after config.include("nefertari")'
            )

    def _register_collection(self) -> None:
        if self.model is None or self.is_singular:
            return
        collections = self.config.registry._model_collections
        known = collections.get(self.model.__name__)
        if known is None or (known.ancestors and not self.ancestors):
            collections[self.model.__name__] = self

    def make_acl(self, request: Any) -> Any:
        """The ACL object. A resource without a factory is for admins alone."""
        acl = (self.factory or RootACL)(request)
        if isinstance(acl, CollectionACL) and acl.item_model is None:
            acl.item_model = self.model
        return acl

    def has_acl_for(self, model: Any) -> bool:
        """Whether this resource's factory rules that model's rows."""
        if not hasattr(self.factory, "item_filter"):
            return False
        return (self.factory.item_model or self.model) is model

    def permission_for(self, request: Any) -> str:
        route = getattr(request, "matched_route", None)
        method = "GET" if request.method == "HEAD" else request.method
        if route is not None and (operation := self.operations.get((route.name, method))):
            return operation[1]
        return _routes.PERMISSION_BY_METHOD.get(method, "view")


class _IncludersRoot(Resource):
    """The one root as one configurator sees it: every attribute is shared, except `config`."""

    __slots__ = ("config",)

    def __init__(self, config: Any) -> None:
        self.__dict__ = vars(config.registry.nefertari_root)
        self.config = config

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Resource) and vars(other) is vars(self)

    def __hash__(self) -> int:
        return hash(self.config.registry.nefertari_root)


def get_root_resource(config: Any) -> Resource:
    """The app's one root. What is added to it has the caller's route prefix and views package."""
    root = vars(config).setdefault("_nefertari_root", _IncludersRoot(config))
    config.registry._root_resources[config.package_name] = root
    return root


def _check_tree(event: Any) -> None:
    registry = event.app.registry
    for resource in dict.fromkeys(registry._resources_map.values()):
        check_declarations(registry, resource.view, ACTIONS)
        if resource.view._check_parent:
            resource.parent_link  # noqa: B018 - an unclear link must stop start-up


def includeme(config: Any) -> None:
    registry = config.registry
    registry._root_resources = {}
    registry._resources_map = {}
    registry._model_collections = {}
    registry.nefertari_route_methods = {}
    registry.nefertari_root = Resource(config)
    registry.nefertari_root.auth = registry.nefertari.auth
    config.add_directive("get_root_resource", get_root_resource, action_wrap=False)
    config.add_request_method(
        lambda request: request.registry._resources_map, "resource_map", reify=True
    )
    config.include("nefertari.resource._service_directives")
    config.add_subscriber(_check_tree, ApplicationCreated)
