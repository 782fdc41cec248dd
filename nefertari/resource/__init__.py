"""The tree of resources: `config.get_root_resource().add("city", "cities", model=City)`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypedDict
from urllib.parse import quote

from pyramid.events import ApplicationCreated
from pyramid.exceptions import ConfigurationError
from typing_extensions import Unpack

from nefertari._endpoints._decorators import check_declarations
from nefertari._http.wire_format import WireFormat
from nefertari.acl import CollectionACL, RootACL
from nefertari.query._limits import MAX_LIMIT
from nefertari.resource import _routes
from nefertari.resource._routes import ACTIONS, PERMISSIONS, add_resource_routes
from nefertari.utils import snake2camel
from nefertari.view import BaseView, ModelView
from nefertari.view._parents import ParentLink, find_parent_link

__all__ = [
    "ACTIONS",
    "PERMISSIONS",
    "Resource",
    "WireFormat",
    "add_resource_routes",
    "get_root_resource",
]


#: The default of options for which None is a value too.
_FROM_ROOT: Any = object()


class _ViewOptions(TypedDict, total=False):
    """What `Resource.add` passes on to Pyramid. Custom view predicates work too."""

    traverse: str
    renderer: str | None
    permission: str
    decorator: Any
    require_csrf: bool
    accept: str
    header: str | Sequence[str]
    request_param: str | Sequence[str]
    match_param: str | Sequence[str]
    xhr: bool
    is_authenticated: bool
    context: Any
    containment: Any
    wrapper: str
    custom_predicates: Sequence[Callable[..., bool]]


class Resource:
    """A collection and its items, a singular resource, or the root.

    Get the root with `config.get_root_resource()`, and the others with `add`. The root's `auth`,
    `default_factory` and `http_cache` are the defaults of the resources added after they are set.
    """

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
        if parent is not None:  # Ramses tells the root by its lack of a view
            self.view: Any = None
        self.view_args: dict[str, Any] = {}
        self.factory: Any = None
        self.default_factory: Any = None
        self.auth = False
        self.http_cache: Any = 0
        self.parent_field: str | None = None
        self.wire_format: WireFormat | None = None
        self.action_route_map: dict[str, str] = {}
        #: The action and the permission of each route name and method.
        self.operations: dict[tuple[str, str], tuple[str, str]] = {}
        #: The route of the collection, or of a singular resource; its pattern; its placeholders.
        self.collection_route = ""
        self.path = ""
        self.placeholders: tuple[str, ...] = ()
        self._is_unfiltered = False
        #: Whether `add` was given keywords for Pyramid's `add_view`.
        self._has_view_options = False
        self._keywords: dict[str, Any] = {}

    def __repr__(self) -> str:
        return f"<Resource {self.uid or 'root'}>"

    @property
    def is_root(self) -> bool:
        """Whether this is the root, which has no URL."""
        return self.parent is None

    @property
    def is_singular(self) -> bool:
        """Whether it is one item at one URL, such as `/users/ann/profile`."""
        return self.parent is not None and not self.collection_name

    @property
    def root(self) -> "Resource":
        """The root of the tree."""
        return self if self.parent is None else self.parent.root

    @property
    def ancestors(self) -> list["Resource"]:
        """The resources above this one, outermost first, without the root."""
        parent = self.parent
        return [] if parent is None or parent.is_root else [*parent.ancestors, parent]

    @property
    def model(self) -> Any:
        """The model that the view serves, or None."""
        return self.view_args.get("Model") or (self.parent and getattr(self.view, "Model", None))

    @property
    def resource_map(self) -> dict[str, "Resource"]:
        """The app's resources, by uid and by route name."""
        resources: dict[str, Resource] = self.config.registry._resources_map
        return resources

    @cached_property
    def quoted_path(self) -> str:
        """The collection's path, quoted for a URL."""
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
        *,
        model: type[Any] | str | None = None,
        view: type[BaseView] | str | None = None,
        factory: Callable[[Any], Any] | str | None = _FROM_ROOT,
        auth: bool | None = _FROM_ROOT,
        id_name: str = "",
        prefix: str = "",
        parent_field: str | None = None,
        unfiltered: bool = False,
        wire_format: WireFormat | None = None,
        view_args: Mapping[str, Any] | None = None,
        http_cache: Any = _FROM_ROOT,
        **view_options: Unpack[_ViewOptions],
    ) -> "Resource":
        """Add a resource below this one, with its routes, and return it.

        - `member_name`, `collection_name`: the singular and the plural, which is the URL's segment.
          Without a plural the resource is singular, and has one URL.
        - `parent`, `uid`: another resource to nest under, or its uid; and this one's uid.
        - `model`, `view`: what to serve, and the view class, which is `ModelView` by default. With
          neither, `<package>.views.<plural>:<Plural>View` is looked up. Dotted names work.
        - `factory`, `auth`, `http_cache`: the ACL class, whether permissions are checked, and
          Pyramid's option. They default to the root's `default_factory`, `auth` and `http_cache`.
        - `id_name`: the placeholder of the item's URL. `prefix`: a segment before the plural.
        - `parent_field`: the field that links rows to the parent's, where several could.
        - `unfiltered`: says that this resource is meant to lack the `item_filter` that the model
          has at another. The model's `row_rule` holds regardless.
        - `wire_format`: a `WireFormat`, for wrapped bodies, other names in a page, or a 401.
        - `view_args`: attributes to set on the view. Other keywords go to Pyramid's `add_view`.

        Raises ValueError for an unknown parent or a repeated uid, and ConfigurationError if the
        view or the model cannot be served.
        """
        config, root = self.config, self.root
        resources = config.registry._resources_map
        if isinstance(parent, str) and parent not in resources:
            raise ValueError(f"There is no resource {parent!r} to be the parent of {member_name!r}")
        above = resources[parent] if isinstance(parent, str) else parent or self
        uid = uid or ":".join(filter(None, [above.uid, prefix, member_name]))
        if uid in resources and resources[uid].uid == uid:
            raise ValueError(f"The resource {uid!r} already exists")
        child = Resource(config, member_name, collection_name, above, uid, id_name, prefix)
        child.view = child._resolve_view(view, model)
        child.view_args = dict(view_args or {})
        child.factory = config.maybe_dotted(
            root.default_factory if factory is _FROM_ROOT else factory
        )
        child.auth = bool(root.auth if auth is _FROM_ROOT else auth)
        child.http_cache = root.http_cache if http_cache is _FROM_ROOT else http_cache
        child.parent_field = parent_field
        child.wire_format = wire_format
        child._is_unfiltered = unfiltered
        child._has_view_options = bool(view_options)
        child._keywords = dict(
            view_options,
            model=model,
            factory=factory,
            auth=auth,
            id_name=id_name,
            prefix=prefix,
            parent_field=parent_field,
            unfiltered=unfiltered,
            wire_format=wire_format,
            view_args=view_args,
            http_cache=http_cache,
        )
        child._check_engine()
        child._check_wire_format()
        _routes.mount(child, **view_options)
        above.children.append(child)
        resources[uid] = child
        child._register_collection()
        if model is not None or not child.view.__module__.startswith("nefertari."):
            child.view._resource = child  # not on our own classes, which apps share
        return child

    def add_from_child(self, resource: "Resource", **kw: Any) -> "Resource":
        """Add a copy of another resource, with everything below it. `kw` overrides its options."""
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
        name = f"{getattr(model, '__name__', 'Model')}View" if view is ModelView else view.__name__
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
            if hasattr(self.model, "__mapper__") or hasattr(self.model, "foreign_key_constraints"):
                raise ConfigurationError(
                    f"Resource {self.uid!r} was given a plain SQLAlchemy class or table, and needs "
                    "a Nefertari model. To have models written for the tables that you have, run: "
                    "pcreate my_project --from-database URL"
                )
            raise ConfigurationError(f"{self.view.__name__} needs a Model: set it, or pass model=")
        if schema is not None and schema.catalog is not self.config.registry.nefertari.catalog:
            raise ConfigurationError(
                f"Model {schema.name} was declared on another engine than nefertari.engine names: "
                'import it after config.include("nefertari")'
            )

    def _check_wire_format(self) -> None:
        if (wire := self.wire_format) is None:
            return
        if not isinstance(wire, WireFormat):
            raise ConfigurationError(f"The wire_format of {self.uid!r} must be a WireFormat")
        if (wire.page_size or 0) > MAX_LIMIT(self.config.get_settings()):
            raise ConfigurationError(f"The page_size of {self.uid!r} is above {MAX_LIMIT.name}")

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

    @cached_property
    def _has_own_rules(self) -> bool:
        """Whether the model or the ACL tells this resource's rows apart."""
        if self.model.__schema__.has_row_rule or hasattr(self.model, "_row_condition"):
            return True
        return any(
            getattr(self.factory, name, default) is not default
            for name in ("item_filter", "item_acl")
            for default in [getattr(CollectionACL, name)]
        ) or not isinstance(self.factory, type | None)

    def permission_for(self, request: Any) -> str:
        """The permission that a request to this resource needs."""
        route = getattr(request, "matched_route", None)
        method = "GET" if request.method == "HEAD" else request.method
        if route is not None and (operation := self.operations.get((route.name, method))):
            return operation[1]
        return _routes.PERMISSION_BY_METHOD.get(method, "view")


class _IncludersRoot(Resource):
    """The one root as one configurator sees it: every attribute is shared, except `config`."""

    __slots__ = ("config",)

    def __init__(self, config: Any) -> None:
        self.__dict__ = vars(config.registry.nefertari.root_resource)
        self.config = config

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Resource) and vars(other) is vars(self)

    def __hash__(self) -> int:
        return hash(self.config.registry.nefertari.root_resource)


def get_root_resource(config: Any) -> Resource:
    """The app's root resource: `config.get_root_resource()`, in a form that type checkers follow.

    What is added to it has the route prefix and the views package of this `config`.
    """
    root: Resource = vars(config).setdefault("_nefertari_root", _IncludersRoot(config))
    config.registry._root_resources[config.package_name] = root
    return root


def _check_tree(event: Any) -> None:
    registry = event.app.registry
    for resource in dict.fromkeys(registry._resources_map.values()):
        check_declarations(registry, resource.view, ACTIONS)
        if resource.view._check_parent:
            resource.parent_link  # noqa: B018 - an unclear link must stop start-up


def includeme(config: Any) -> None:
    """Add `get_root_resource` and the service directives. Including `nefertari` does this."""
    registry = config.registry
    registry._root_resources = {}
    registry._resources_map = {}
    registry._model_collections = {}
    registry.nefertari.root_resource = Resource(config)
    registry.nefertari.root_resource.auth = registry.nefertari.auth
    config.add_directive("get_root_resource", get_root_resource, action_wrap=False)
    config.add_request_method(
        lambda request: request.registry._resources_map, "resource_map", reify=True
    )
    config.include("nefertari.resource._service_directives")
    config.add_subscriber(_check_tree, ApplicationCreated)
