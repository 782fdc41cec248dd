"""URL parameters to a Selection."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from nefertari._core.defaults import DEFAULTS
from nefertari._core.settings import Setting, one_of
from nefertari.errors import bad_request
from nefertari.fields._base import Invalid
from nefertari.fields._text import check_text
from nefertari.query._cursor import CursorSource
from nefertari.query._languages import LANGUAGE
from nefertari.query._limits import MAX_BUCKETS, MAX_LIMIT, Limits
from nefertari.query._names import Permit, is_readable, names_unreadable
from nefertari.query._param_parser import ParamParser
from nefertari.query._param_syntax import field_names, problem, unknown, whole_number
from nefertari.query._selection import Selection
from nefertari.query._values import repeats

if TYPE_CHECKING:
    from nefertari.schema import Schema

DEFAULT_OPERATOR = Setting("search.default_operator", "and", one_of("and", "or"))

#: What code may pass to a model's methods, and a URL may not.
_INTERNAL_OPTIONS = frozenset(
    {"body", "query_set", "request", "_strict", "_explain", "_raise_on_empty"}
    | {"_item_request", "_raw_terms"}
)


class QueryParser:
    """One app's reading of queries."""

    def __init__(self, settings: Mapping[str, Any], source: CursorSource) -> None:
        self.source = source
        self.max_limit = MAX_LIMIT(settings)
        self.max_buckets = MAX_BUCKETS(settings)
        self.limits = Limits(settings)
        self.language = LANGUAGE(settings)
        self.defaults = DEFAULTS(settings)
        self.needs_every_word = DEFAULT_OPERATOR(settings) == "and"

    def parse(
        self,
        schema: "Schema",
        params: Mapping[str, Any],
        *,
        words: bool,
        may_read: Permit | None = None,
        may_search: Permit | None = None,
        for_write: bool = False,
        lenient: bool = False,
    ) -> Selection:
        """What the parameters ask for. Raises a 400 that lists every problem.

        `words` says that an index answers, so that text is search syntax. `may_read` limits the
        fields that such text reaches, and `may_search` further limits those of a bare `q`.
        Parameter names are not limited, because view code adds its own: see `check_client`.
        A bulk write (`for_write`) guesses and drops nothing. `lenient` drops unknown names.
        """
        reading = ParamParser(self, schema, params, words, may_read, may_search, for_write, lenient)
        selection = reading.selection()
        if reading.problems:
            raise bad_request(reading.problems)
        return selection

    def check_client(
        self, schema: "Schema", params: Mapping[str, Any], may_read: Permit | None
    ) -> None:
        """Refuse what only code may ask. Unknown names pass, since a view may have its own."""
        problems = []
        for name, given in params.items():
            try:
                self._check_parameter(schema, name, given, may_read)
            except Invalid as error:
                problems.append(problem(name, error))
        if not problems and names_unreadable(schema, field_names(schema, params), may_read):
            # The whole answer must be the one that a model without those fields would give.
            reading = ParamParser(
                self, schema, params, schema.is_indexed, may_read, from_client=True
            )
            reading.selection()
            problems = reading.problems
        if problems:
            raise bad_request(problems)

    def _check_parameter(
        self, schema: "Schema", name: str, given: Any, may_read: Permit | None
    ) -> None:
        # Any text may be searched for: what no store can hold is only not a word.
        for text in (name, *repeats(given)) if name != "_search" else ():
            if isinstance(text, str):
                check_text(text)
        if name in _INTERNAL_OPTIONS:
            path = schema.paths.get(name)
            if path is None or not is_readable(path, may_read):
                raise Invalid(unknown(schema, name))
        elif name == "_limit" and self._is_over_limit(given):
            raise Invalid(
                f"may be at most {self.max_limit} ({MAX_LIMIT.name}); page on with _cursor"
            )

    def _is_over_limit(self, given: Any) -> bool:
        try:
            return whole_number(given) > self.max_limit
        except Invalid:
            return False  # `parse` reports it, together with the other problems
