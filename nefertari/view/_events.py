"""Events before and after each action, and the field processors built on them."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeVar

from zope.interface import implementedBy

from nefertari._core.request import Request
from nefertari._endpoints._exceptions import is_mapped
from nefertari._rendering.presenter import Envelope
from nefertari.utils import FieldData
from nefertari.utils._functions import InputError

T = TypeVar("T")
E = TypeVar("E", bound="RequestEvent")


class RequestEvent:
    """Something that happens to a request.

    - `model`, `view`, `request`: what serves it.
    - `fields`: a FieldData for each key of the body; `field`: the one a `field=` predicate matched.
    - `instance`: the document of an item request, for reading; otherwise None.
    - `response`: in After events, the data of the reply. Change it, or assign another.
    """

    def __init__(
        self,
        model: Any,
        view: Any,
        fields: dict[str, FieldData] | None = None,
        field: FieldData | None = None,
        instance: Any = None,
        response: Any = None,
    ) -> None:
        self.model = model
        self.view = view
        self.fields = {} if fields is None else fields
        self.field = field
        self.instance = instance
        self.response = response

    @property
    def request(self) -> Request:
        """The request that the view serves."""
        request: Request = self.view.request
        return request


class BeforeEvent(RequestEvent):
    """Fired once the request is checked, before its action. Raise an HTTP error to stop it."""

    def set_field_value(self, field_name: str, value: Any) -> None:
        """Set a field as if the client had sent it. Processors that run later see it."""
        self.view._json_params[field_name] = value
        if field_name in self.fields:
            self.fields[field_name].new_value = value
        else:
            self.fields.update(FieldData.from_dict({field_name: value}, self.model))


class AfterEvent(RequestEvent):
    """Fired after the action and before the commit, with the reply's data as `response`."""

    def set_field_value(self, field_name: str, value: Any) -> None:
        """Set a field of the response's item, or of each of its items."""
        data = self.response["data"] if isinstance(self.response, Envelope) else self.response
        is_mixed = getattr(self.view, "_is_polymorphic", False)
        for item in data if isinstance(data, list) else [data]:
            if isinstance(item, dict) and not (
                is_mixed and item.get("_type") != self.model.__name__
            ):
                item[field_name] = value


class BeforeIndex(BeforeEvent):
    """Fired before a GET of a collection."""


class BeforeShow(BeforeEvent):
    """Fired before a GET of an item."""


class BeforeCreate(BeforeEvent):
    """Fired before a POST."""


class BeforeUpdate(BeforeEvent):
    """Fired before a PATCH of an item."""


class BeforeReplace(BeforeEvent):
    """Fired before a PUT of an item."""


class BeforeDelete(BeforeEvent):
    """Fired before a DELETE of an item."""


class BeforeUpdateMany(BeforeEvent):
    """Fired before a bulk PATCH or PUT."""


class BeforeDeleteMany(BeforeEvent):
    """Fired before a bulk DELETE."""


class BeforeItemOptions(BeforeEvent):
    """Fired before an OPTIONS request for an item."""


class BeforeCollectionOptions(BeforeEvent):
    """Fired before an OPTIONS request for a collection."""


class BeforeLogin(BeforeEvent):
    """Fired before a login."""


class BeforeLogout(BeforeEvent):
    """Fired before a logout."""


class BeforeRegister(BeforeEvent):
    """Fired before a registration."""


class BeforeResetPassword(BeforeEvent):
    """Fired before a password is reset by a mailed token. `instance` is the user."""


class AfterIndex(AfterEvent):
    """Fired after a GET of a collection."""


class AfterShow(AfterEvent):
    """Fired after a GET of an item."""


class AfterCreate(AfterEvent):
    """Fired after a POST."""


class AfterUpdate(AfterEvent):
    """Fired after a PATCH of an item."""


class AfterReplace(AfterEvent):
    """Fired after a PUT of an item."""


class AfterDelete(AfterEvent):
    """Fired after a DELETE of an item."""


class AfterUpdateMany(AfterEvent):
    """Fired after a bulk PATCH or PUT."""


class AfterDeleteMany(AfterEvent):
    """Fired after a bulk DELETE."""


class AfterItemOptions(AfterEvent):
    """Fired after an OPTIONS request for an item."""


class AfterCollectionOptions(AfterEvent):
    """Fired after an OPTIONS request for a collection."""


class AfterLogin(AfterEvent):
    """Fired after a login."""


class AfterLogout(AfterEvent):
    """Fired after a logout."""


class AfterRegister(AfterEvent):
    """Fired after a registration."""


class AfterResetPassword(AfterEvent):
    """Fired after a password is reset by a mailed token. `instance` is the user."""


BEFORE_EVENTS: dict[str, type[BeforeEvent]] = {
    "index": BeforeIndex,
    "show": BeforeShow,
    "create": BeforeCreate,
    "update": BeforeUpdate,
    "replace": BeforeReplace,
    "delete": BeforeDelete,
    "update_many": BeforeUpdateMany,
    "delete_many": BeforeDeleteMany,
    "item_options": BeforeItemOptions,
    "collection_options": BeforeCollectionOptions,
    "login": BeforeLogin,
    "logout": BeforeLogout,
    "register": BeforeRegister,
    "reset_password": BeforeResetPassword,
}

AFTER_EVENTS: dict[str, type[AfterEvent]] = {
    "index": AfterIndex,
    "show": AfterShow,
    "create": AfterCreate,
    "update": AfterUpdate,
    "replace": AfterReplace,
    "delete": AfterDelete,
    "update_many": AfterUpdateMany,
    "delete_many": AfterDeleteMany,
    "item_options": AfterItemOptions,
    "collection_options": AfterCollectionOptions,
    "login": AfterLogin,
    "logout": AfterLogout,
    "register": AfterRegister,
    "reset_password": AfterResetPassword,
}


class ModelClassIs:
    """The subscriber predicate `model=`: the view's Model is this class or a subclass."""

    def __init__(self, model: Any, config: Any) -> None:
        self.model = model

    def text(self) -> str:
        return f"model = {self.model!r}"

    phash = text

    def __call__(self, event: RequestEvent) -> bool:
        return isinstance(event.model, type) and issubclass(event.model, self.model)


class FieldIsChanged:
    """The subscriber predicate `field=`: the request sets this field."""

    def __init__(self, field: str, config: Any) -> None:
        self.field = field

    def text(self) -> str:
        return f"field = {self.field!r}"

    phash = text

    def __call__(self, event: RequestEvent) -> bool:
        if self.field not in event.fields:
            return False
        event.field = event.fields[self.field]
        return True


def subscribe_to_events(
    config: Any, subscriber: Callable[[Any], Any], events: Iterable[type], model: Any = None
) -> None:
    """Subscribe one handler to several events. Handlers run in the order they were added."""
    predicates = {} if model is None else {"model": model}
    for event in events:
        config.add_subscriber(subscriber, event, **predicates)


def add_field_processors(
    config: Any, processors: Iterable[Callable[..., Any]], model: Any, field: str
) -> None:
    """Pass the field's value through each processor whenever a request sets it.

    A processor takes the keywords `new_value`, `instance`, `field`, `request`, `model` and
    `event`. It returns the value to use, or raises ValueError for a 400.
    """
    chain = list(processors)

    def process(event: BeforeEvent) -> None:
        data = event.fields[field]
        value = event.view._json_params.get(field, data.new_value)
        for processor in chain:
            try:
                value = processor(
                    new_value=value,
                    instance=event.instance,
                    field=data,
                    request=event.request,
                    model=event.model,
                    event=event,
                )
            except ValueError as error:  # how a processor refuses a value
                if is_mapped(error, event.request):
                    raise
                raise InputError(str(error)) from error
        event.set_field_value(field, value)

    writes = (BeforeCreate, BeforeUpdate, BeforeReplace, BeforeUpdateMany)
    for event in (*writes, BeforeRegister, BeforeResetPassword):
        config.add_subscriber(process, event, model=model, field=field)


def silent(obj: T) -> T:
    """Decorate a view class or method so that it fires no events."""
    obj._silent = True  # type: ignore[attr-defined]
    return obj


def trigger_instead(event_action: str) -> Callable[[T], T]:
    """Decorate a view method so that it fires the events of another action."""
    if event_action not in BEFORE_EVENTS:
        raise ValueError(f"{event_action!r} has no events: use one of {', '.join(BEFORE_EVENTS)}")

    def decorate(method: T) -> T:
        method._event_action = event_action  # type: ignore[attr-defined]
        return method

    return decorate


def _event_class(view: Any, events: dict[str, type[E]]) -> type[E] | None:
    """The class of the event to fire, or None if it is silenced or nobody listens."""
    request = view.request
    method = getattr(view, request.action, None)
    marks = getattr(method, "__dict__", {})  # a failed `getattr` on a method is slow
    event: Any = events.get(marks.get("_event_action", request.action))
    if event is None or not request.registry.adapters.subscriptions(_provided(event), None):
        return None
    return None if marks.get("_silent") or getattr(view, "_silent", False) else event


@cache
def _provided(event: type) -> tuple[Any]:
    return (implementedBy(event),)


def _trigger(view: Any, event_class: type[E], response: Any) -> E:
    fields = FieldData.from_dict(view._json_params, view.Model)
    event = event_class(view.Model, view, fields, instance=view._instance(), response=response)
    view.request.registry.notify(event)
    return event


def has_after_event(view: Any) -> bool:
    """Whether the After event of the view's action has a subscriber."""
    return _event_class(view, AFTER_EVENTS) is not None


def trigger_before_events(view: Any) -> BeforeEvent | None:
    """Fire the Before event of the view's action. Returns it, or None if no one could hear it."""
    event_class = _event_class(view, BEFORE_EVENTS)
    return None if event_class is None else _trigger(view, event_class, None)


def trigger_after_events(view: Any) -> AfterEvent | None:
    """Fire the After event with `view._response`, and keep what the handlers make of it."""
    if (event_class := _event_class(view, AFTER_EVENTS)) is None:
        return None
    event = _trigger(view, event_class, view._response)
    view._response = event.response
    return event


def includeme(config: Any) -> None:
    """Add the subscriber predicates and the directives. Including `nefertari` does this."""
    config.add_subscriber_predicate("model", ModelClassIs)
    config.add_subscriber_predicate("field", FieldIsChanged)
    config.add_directive("subscribe_to_events", subscribe_to_events)
    config.add_directive("add_field_processors", add_field_processors)
