"""The number of rows in a relationship."""

from typing import Any

from pyramid.exceptions import ConfigurationError
from typing_extensions import TypedDict, Unpack

from nefertari.fields._base import Field, NonNullField
from nefertari.fields._numbers import BigIntegerField
from nefertari.fields._references import Relationship

_NUMBER = BigIntegerField(min_value=0)


class CountOptions(TypedDict, total=False):
    hidden: bool
    """Whether only the app's code may use it."""
    help_text: str | None
    """The description in the OpenAPI document and in forms."""


class CountField(NonNullField[int]):
    """The number of rows in one of the model's to-many relationships or backrefs::

        comment_count = CountField("comments")

    It is filtered and sorted like an integer. It is computed when a row is read or indexed, so
    it has no column, and a value in a body is ignored. Within a request it counts only the rows
    that the caller may read.
    """

    is_json_native = True
    _options_type = CountOptions
    _other_options = frozenset()

    def __init__(self, relationship: str, **options: Unpack[CountOptions]) -> None:
        Field.__init__(self, **options)
        #: The name of the relationship.
        self.counted = relationship
        self.required = True

    @property
    def scalar(self) -> Field:
        return _NUMBER

    @property
    def is_generated(self) -> bool:
        return True

    @property
    def relationship(self) -> Relationship:
        """Raises ConfigurationError if the model has no such list of rows."""
        lists = {name: link for name, link in self.schema.relationships.items() if link.many}
        if not isinstance(self.counted, str) or self.counted not in lists:
            raise ConfigurationError(
                f"{self.schema.name}.{self.name} counts {self.counted!r}, which is not the name of "
                f"a to-many relationship. {self.schema.name} has: {', '.join(lists) or 'none'}"
            )
        return lists[self.counted]

    def attribute(self) -> Any:
        """What stands for the field on the model's class."""
        return property(lambda document: document._count_rows(self))
