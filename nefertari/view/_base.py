"""BaseView: reads and checks a request, for the actions of a subclass."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, ClassVar, cast
from urllib.parse import urlencode

from nefertari import RESERVED_PARAMS
from nefertari._core import json_codec
from nefertari._core.cached_property import cached_property
from nefertari._core.overrides import default_impl, is_default_impl
from nefertari._core.request import Request
from nefertari._http.body import WITH_BODY, FormFields, bad_body, expand_dotted, read_body
from nefertari._http.method_override import TUNNELLED
from nefertari._http.representations import negotiate
from nefertari._http.routes import refuse_method
from nefertari._http.wire_format import wire_format_of
from nefertari._rendering.export import NEEDS_NO_TOTAL
from nefertari._rendering.presenter import PUBLIC_MAX_LIMIT, Presenter
from nefertari.acl import _link_checks
from nefertari.acl._permissions import access_of
from nefertari.acl._rule import parse_rule, resolve_paths
from nefertari.backend import DocumentMixin
from nefertari.backend._collections import CollectionReader
from nefertari.backend._links import not_found
from nefertari.backend._validation import own_values, unknown_field, validation_error
from nefertari.errors import Problem, bad_request
from nefertari.fields import Invalid
from nefertari.query._param_syntax import has_filters, whole_number
from nefertari.schema import Schema, schema_of
from nefertari.utils import dictset
from nefertari.view import _privacy
from nefertari.view._helpers import ESAggregator, OptionsViewMixin
from nefertari.view._policy import ViewPolicy

DEFAULT_LIMIT = 20
_UPDATE_ACTIONS = ("update", "replace", "update_many")
_WRITE_ACTIONS = ("create", *_UPDATE_ACTIONS)
_COLLECTION_ACTIONS = ("index", "update_many", "delete_many")


class _OptionalAction:
    """Stands in for an action that no class defines. `__getattr__` would slow every attribute."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, view: Any, owner: Any) -> Any:
        inherited = getattr(super(BaseView, view or owner), self.name, None)  # from a later mixin
        if inherited is None and view is None:
            raise AttributeError(f"{owner.__name__} has no action {self.name!r}")
        return inherited or view.not_allowed_action


class _FactoryOfResource:
    """The ACL factory of a view's resource, on the class as well as on its instances."""

    def __get__(self, view: Any, owner: Any) -> Any:
        resource = (owner if view is None else view)._resource
        return resource and resource.factory


class BaseView(OptionsViewMixin):
    """A view whose actions you write yourself.

    Define any of `index`, `show`, `create`, `update`, `replace`, `delete`, `update_many` and
    `delete_many`. Each gets the URL's placeholders as keywords, and one left out answers 405. An
    action returns a document, a collection, any JSON value or a Pyramid response; field privacy is
    applied to the documents in it.

    The constructor reads the request into `_query_params` and `_json_params`, and raises a 400, 403
    or 404 if it names fields or rows that are closed to the caller. Set `Model` for those checks.
    """

    #: Set by the package, since the mapper is built on this class.
    __view_mapper__: ClassVar[Any]

    index: Any = _OptionalAction()
    show: Any = _OptionalAction()
    create: Any = _OptionalAction()
    update: Any = _OptionalAction()
    replace: Any = _OptionalAction()
    delete: Any = _OptionalAction()
    update_many: Any = _OptionalAction()
    delete_many: Any = _OptionalAction()

    #: The model that the view serves. Pyright would give an annotation to subclasses too.
    Model = cast(Any, None)
    _default_renderer = "nefertari_json"
    #: A `json.JSONEncoder` subclass for the view's responses.
    _json_encoder: Any = None
    _aggregations_keys = ("_aggregations", "_aggs")
    #: Under another resource: whether the parent must exist, and only its children are served.
    _check_parent = False

    #: The resource being served. On the class, the last one that was added with it.
    _resource: Any = None
    _factory: Any = _FactoryOfResource()
    #: The response's data, which After events may replace.
    _response: Any = None
    _is_polymorphic = False
    #: The models of a polymorphic read.
    _schemas: list[Schema] | None = None
    #: Whether keys that name no row are kept in `_problems`, to be reported with the other fields.
    _reports_problems = False
    #: For an anonymous caller, how many rows of a collection are in reach.
    _public_limit: int | None = None

    def __init__(
        self,
        context: Any,
        request: Request,
        _query_params: Mapping[str, Any] | None = None,
        _json_params: Mapping[str, Any] | None = None,
    ) -> None:
        self.context = context
        self.request: Request = request
        self._action: str = getattr(request, "action", "")
        self._access = access_of(request)
        self._problems: list[Problem] = []
        self._before_calls: dict[str, list[Callable[..., Any]]] = defaultdict(list)
        self._after_calls: dict[str, list[Callable[..., Any]]] = defaultdict(list)
        self.prepare_request_params(_query_params, _json_params)
        if self._policy is not None:
            self.__check_url(self._policy)
        self._run_init_actions()
        if self._action == "index":
            self._setup_aggregation()

    @classmethod
    def _defines(cls, action: str) -> bool:
        method = getattr(cls, action, None)
        if isinstance(method, property):
            unbuilt = cls.__new__(cls)
            try:
                method = getattr(unbuilt, action)
            except AttributeError as error:
                # Ramses switches an action off so. Any other failure only shows that the
                # property needs a request.
                return error.obj is unbuilt and error.name != action
            except Exception:
                return True
        return method is not None and method is not cls.not_allowed_action

    def not_allowed_action(self, *args: Any, **kwargs: Any) -> Any:
        """Answer 405. It stands in for every action that the view does not define."""
        refuse_method(self.request)

    @cached_property
    def root_resource(self) -> Any:
        """The root of the app's resource tree."""
        return self.request.registry.nefertari.root_resource

    @cached_property
    def _auth_enabled(self) -> bool:
        return self._access.app.auth

    @cached_property
    def _params(self) -> dictset:
        """The query's parameters and the body's; the body wins."""
        return dictset({**self._query_params, **self._json_params})

    @cached_property
    def _policy(self) -> ViewPolicy | None:
        if not hasattr(self.Model, "__schema__"):
            return None
        schema = schema_of(self.Model)
        resource = vars(self).get("_resource")  # a view built by hand is not at its resource's URL
        return ViewPolicy(self._access, schema, resource, self._action, self._check_parent)

    def _instance(self) -> Any:
        """The document that an item request is about, where the view knows it."""
        return self.context if isinstance(self.context, DocumentMixin) else None

    def _own_instance(self) -> Any:
        instance = self._instance()
        return instance if isinstance(instance, self.Model) else None

    # The constructor's steps

    def prepare_request_params(
        self,
        _query_params: Mapping[str, Any] | None = None,
        _json_params: Mapping[str, Any] | None = None,
    ) -> None:
        """Set `_query_params` and `_json_params`, from the arguments or else from the request."""
        request = self.request
        query = dict(_query_params or (request.GET.mixed() if request.query_string else ()))
        body = _json_params or self._read_body()
        if self._action in _UPDATE_ACTIONS and hasattr(self.Model, "_update_body"):
            body = self.Model._update_body(request, body)  # a user model takes `old_password`
        is_bulk = self._action == "update_many"
        if is_bulk and request.environ.get(TUNNELLED):
            query = {name: value for name, value in query.items() if name in RESERVED_PARAMS}
        if "_facets" in query:
            query = {name: _privacy.as_sent(value) for name, value in query.items()}
        sent = dict(query)
        if "_limit" in query:
            with suppress(Invalid):  # the parser reports it
                query["_limit"] = whole_number(query["_limit"])
        if request.method in WITH_BODY and not is_bulk:
            query.update(body if isinstance(body, FormFields) else ())
            query = query and self.convert_dotted(query)
        elif self._action not in ("update_many", "delete_many") and request.method != "DELETE":
            wire = None if self._is_polymorphic else wire_format_of(self._resource, request)
            query.setdefault("_limit", (wire and wire.page_size) or DEFAULT_LIMIT)
        self._query_params = dictset(query)
        values = self.convert_dotted(body) if body else {}
        if self._policy is not None:
            values = values and own_values(self._policy.schema, values)
            self._policy.client_params = sent
            self._policy.client_values = dict(values)
            self._policy.needs_total = not request.environ.get(NEEDS_NO_TOTAL)
        self._json_params = dictset(values)

    def _read_body(self) -> Mapping[str, Any]:
        if self.request.method not in WITH_BODY:
            return {}
        body = read_body(self.request)
        if isinstance(body, list):
            raise bad_body(
                "The body must be a JSON object; only a POST to a collection takes a list"
            )
        if body is None and self._action in ("replace", "update_many"):
            raise bad_body("The body is empty: send a JSON object")
        return body or {}

    @staticmethod
    def convert_dotted(params: Mapping[str, Any]) -> dict[str, Any]:
        """`{"settings.a": 1}` as `{"settings": {"a": 1}}`."""
        return dictset(expand_dotted(params))

    def _run_init_actions(self) -> None:
        self.setup_default_wrappers()
        if "_format" in self._query_params:
            negotiate(self.request)  # an unknown one must be refused before any write
        if self._policy is not None:
            self.__check_params(self._policy)
            if self._json_params:
                self.__check_body(self._policy)
            self.convert_ids2objects()
        if self._action == "index" and self._access.is_anonymous:
            self.set_public_limits()
        if self._policy is not None and self._action == "replace":
            self.fill_null_values()

    def __check_url(self, policy: ViewPolicy) -> None:
        policy.check_url(self.context, has_own_key=hasattr(self, "get_key"))
        if not is_default_impl(self.get_filters):
            filters = self._access.call_without_policy(self.get_filters) or None
            rule = parse_rule(policy.schema, filters, f"{type(self).__name__}.get_filters")
            policy.narrow(resolve_paths(self._access.app.store, policy.schema, rule))
        if isinstance(self.context, self.Model):
            policy.require_served(getattr(self.context, policy.schema.pk.name))

    def __check_params(self, policy: ViewPolicy) -> None:
        sent = policy.client_params
        if (self._action in _COLLECTION_ACTIONS and not self._is_polymorphic) or (
            self._action == "show" and sent
        ):
            policy.check_params(sent)
        if policy.is_bulk and self.request.environ.get(TUNNELLED) and not has_filters(sent):
            reason = "cannot change a whole collection: a bulk action needs a filter"
            raise bad_request([Problem("querystring", "_m", reason)])

    def __check_body(self, policy: ViewPolicy) -> None:
        """Only the client's keys are checked, so that handlers and view code may set any field."""
        schema, values, access = policy.schema, self._json_params, self._access
        if self._action not in _WRITE_ACTIONS:
            return
        is_new = self._action == "create"
        refused = _privacy.unwritable(access, schema, values, is_new)
        internal = [name for name in refused if schema.fields[name].internal]
        if "pk" in values and "pk" not in schema.fields and "pk" in schema.catalog.reserved_names:
            internal.append("pk")  # the ORM's alias would set the key past these checks
        if internal:
            raise validation_error(schema, [unknown_field(schema, name) for name in internal])
        if is_new:
            self._problems += policy.problems_of_chosen_key()
        if access.is_admin:
            return
        item = self._own_instance()
        for name in _privacy.sent_back(access, item, values, refused):
            del values[name]
            refused.remove(name)
        if not is_new and not self._reports_problems:
            # The view may put keys that are not fields to any use, so they need listing too.
            writable = access.writable(schema)
            refused += [n for n in values if n not in schema.fields and n not in writable]
        if refused:
            raise _privacy.refuse_fields(refused)
        if item is not None and not is_new:
            policy.check_row(item)

    def setup_default_wrappers(self) -> None:
        """Install the after-call that turns the action's result into the response's data."""
        if self._action not in ("delete", "update_many", "delete_many"):
            self._after_calls[self._action] = [self._present]

    def _present(self, request: Any, result: Any) -> Any:
        presenter = Presenter(self._access)
        response = presenter.present(result)
        if names := self._query_params.get("_expand"):
            own = [self._policy.schema] if self._policy else []
            presenter.expand(response, names, self._schemas or own)
        if self._action != "show" and (names := self._query_params.get("_fields")):
            presenter.drop_unchosen(response, names)
        return response

    def convert_ids2objects(self) -> None:
        """Turn the keys of relationships in `_json_params` into documents."""
        policy = self._policy
        if policy is None or not self._json_params:
            return
        self._problems += _link_checks.resolve(
            self._access, policy.schema, self._json_params, self._own_instance
        )
        if self._problems and not self._reports_problems:
            raise validation_error(policy.schema, self._problems)

    def id2obj(
        self, name: str, model: Any, pk_field: str | None = None, setdefault: Any = None
    ) -> None:
        """Replace the key or keys under `name` in `_json_params` with documents of `model`.

        They are looked up by `pk_field`, by default the primary key. A row that is absent or hidden
        from the caller becomes `setdefault`, or is a 400 without one.
        """
        if name not in self._json_params:
            return

        def document(key: Any) -> Any:
            if key is None or isinstance(key, model):
                return key
            found = None
            if not isinstance(key, dict | list):
                found = model.get_item(**{pk_field or model.pk_field(): key}, _raise_on_empty=False)
            schema = schema_of(model)
            rule = self._access.link_filter(schema)
            if found and self._access.permitted(schema, [getattr(found, schema.pk.name)], rule):
                return found
            if setdefault is None:
                raise bad_request([not_found(name, key)], not_found(name, key).description)
            return setdefault

        given = self._json_params[name]
        self._json_params[name] = (
            [*map(document, given)] if isinstance(given, list) else document(given)
        )

    def set_public_limits(self) -> None:
        """Keep an anonymous caller within the first `public_max_limit` rows."""
        self._public_limit = PUBLIC_MAX_LIMIT(self.request.registry.settings)
        _privacy.shrink_page(self._query_params, self._public_limit)
        # A call of its own, so that a view which replaces the default wrappers keeps the cap.
        self.add_after_call(self._action, self._cap_totals)

    def _cap_totals(self, request: Any, result: Any) -> Any:
        if self._public_limit is not None:
            wire = None if self._is_polymorphic else getattr(self._resource, "wire_format", None)
            _privacy.cap_totals(result, self._public_limit, bool(wire and wire.true_totals))
        return result

    def fill_null_values(self) -> None:
        """For a PUT, add as null each field that the caller could have sent and did not."""
        policy = self._policy
        if policy is None:
            return
        writable = self._access.writable(policy.schema) - policy.ruled_fields()
        link = policy.parent_link
        sent = {*policy.client_values, link.child_field.name if link and link.child_field else ""}
        for name, null in self.Model.get_null_values().items():
            key = getattr(policy.schema.fields.get(name), "foreign_key", None)
            is_sent = name in sent or (
                key is not None and key.schema is policy.schema and key.name in sent
            )
            if name in writable and not is_sent:
                self._json_params[name] = policy.client_values[name] = null
                policy.nulled.add(name)

    def _setup_aggregation(self, aggregator: Any = None) -> None:
        if any(name.startswith(tuple(self._aggregations_keys)) for name in self._query_params):
            self.index = (aggregator or ESAggregator)(self).wrap(self.index)

    # For actions

    @default_impl
    def get_filters(self) -> Mapping[str, Any] | None:
        """Override to serve only rows with these exact values, such as `{"published": True}`."""
        return None

    @default_impl
    def get_collection_es(self) -> Any:
        """The page that `_query_params` select, or with `_count` the number of matches.

        The index of `Model` answers if it has one, and the database otherwise.
        """
        schema = schema_of(self.Model)
        return CollectionReader(self._access.app, self.request).read(
            schema, self._query_params, schema.is_indexed, self._policy
        )

    def add_before_call(
        self, action: str, call: Callable[..., Any], pos: int | None = None
    ) -> None:
        """Run `call(request=)` before `action`: last among such calls, or at index `pos`."""
        self.add_before_or_after_call(action, call, pos, before=True)

    def add_after_call(self, action: str, call: Callable[..., Any], pos: int | None = None) -> None:
        """Replace the result of `action` with `call(request=, result=)`: last, or at `pos`."""
        self.add_before_or_after_call(action, call, pos, before=False)

    def add_before_or_after_call(
        self,
        action: str,
        _callable: Callable[..., Any],
        pos: int | None = None,
        before: bool = True,
    ) -> None:
        """`add_before_call`, or `add_after_call` if `before` is false."""
        if not callable(_callable):
            raise ValueError(f"{_callable!r} is not callable")
        calls = (self._before_calls if before else self._after_calls)[action]
        calls.insert(len(calls) if pos is None else pos, _callable)

    def subrequest(self, url: str, params: Any = None, method: str = "GET") -> Any:
        """Call another route as the same caller, in the same transaction. Returns its response.

        `params` become the JSON body of a method that has one, and the query of any other.
        """
        outer, method = self.request, method.upper()
        url = url.removeprefix(outer.application_url)
        if method not in WITH_BODY and params:
            url += ("&" if "?" in url else "?") + urlencode(params, doseq=True)
        inner = Request.blank(url, base_url=outer.application_url, method=method)
        for header in ("Cookie", "Authorization"):
            if header in outer.headers:
                inner.headers[header] = outer.headers[header]
        if method in WITH_BODY:
            inner.content_type = "application/json"
            inner.body = json_codec.dumps(params or {}, iso=True)
        inner.environ.update(
            {k: outer.environ[k] for k in ("tm.active", "tm.manager") if k in outer.environ}
        )
        return outer.invoke_subrequest(inner)
