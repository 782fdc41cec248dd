"""`_expand=a,b.c`: embeds related rows that the caller could have read from their own URLs."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from nefertari._core import json_codec
from nefertari._core.batching import batched
from nefertari._core.settings import Setting, count
from nefertari.acl._permissions import Access
from nefertari.acl._related_rows import linked
from nefertari.backend._serialization import SerializedRow
from nefertari.errors import Problem, bad_request, forbidden
from nefertari.fields import Relationship
from nefertari.fields._base import shown
from nefertari.schema import Key, Schema

MAX_EXPAND_SIZE = Setting("nefertari.max_expand_size", 32 * 2**20, count)

_DEEPEST = 3
_BATCH_SIZE = 200

#: Gives the rows of some keys, as the caller may see them.
Fetch = Callable[[Schema, list[Key]], list[SerializedRow]]


def check_expansions(access: Access, schemas: Sequence[Schema], names: Sequence[str]) -> None:
    """Each name must be a readable relationship of one of the models, whatever rows there are."""
    problems = [
        Problem("querystring", "_expand", _complaint(schemas, name))
        for name in names
        if name.count(".") >= _DEEPEST or not any(_leads(access, s, name) for s in schemas)
    ]
    if problems:
        raise bad_request(problems)


def _complaint(schemas: Sequence[Schema], name: str) -> str:
    if name.count(".") >= _DEEPEST:
        return f"may go at most {_DEEPEST} relationships deep"
    return f"{shown(name)} is not a relationship of {' or '.join(s.name for s in schemas)}"


def _leads(access: Access, schema: Schema, name: str) -> bool:
    for step in name.split("."):
        if step not in schema.relationships or step not in access.readable(schema):
            return False
        schema = schema.relationships[step].target
    return True


class Expander:
    """Expands one response, within a limit on its embedded rows and one on their size."""

    def __init__(self, access: Access, fetch: Fetch, row_limit: Setting[int]) -> None:
        self.access = access
        self.fetch = fetch
        self.row_limit = row_limit
        self.most = row_limit(access.app.settings)
        self.embedded = 0
        self.size = 0
        self.most_bytes = MAX_EXPAND_SIZE(access.app.settings)

    def expand(self, schema: Schema, rows: list[SerializedRow], names: Sequence[str]) -> None:
        below: dict[str, list[str]] = defaultdict(list)
        for name in names:
            step, _, rest = name.partition(".")
            below[step] += [rest] if rest else []
        for step, rest_names in below.items():
            if field := schema.relationships.get(step):
                holders = [row for row in rows if row.get(step) is not None]
                self.expand(field.target, self._embed(field, holders), rest_names)

    def _embed(self, field: Relationship, holders: list[SerializedRow]) -> list[SerializedRow]:
        """Replace keys with rows, and give every row that the field now holds."""
        links = [linked(field, holder[field.name]) for holder in holders]
        held = [pair for pairs in links for pair in pairs]
        if nested := [member for _, member in held if isinstance(member, dict)]:
            return nested
        self._count(len(held) if field.many else 0)
        keys = self._permitted(field, list({key for key, _ in held}))
        by_key, uses = {}, Counter(key for key, _ in held)
        for batch in batched(keys, _BATCH_SIZE):  # so that a refusal comes before all are read
            for row in self.fetch(field.target, batch):
                by_key[key := field.convert(row["_pk"])] = row
                self._spend(len(json_codec.dumps(row, iso=True)) * uses[key])
        embedded = []
        for holder, pairs in zip(holders, links, strict=True):
            found = [dict(by_key[key]) for key, _ in pairs if key in by_key]
            holder[field.name] = found if field.many else next(iter(found), None)
            embedded += found
        return embedded

    def _count(self, more: int) -> None:
        self.embedded += more
        if self.embedded > self.most:
            raise _too_much(f"{self.most} rows of lists", self.row_limit)

    def _spend(self, size: int) -> None:
        self.size += size
        if 0 < self.most_bytes < self.size:
            raise _too_much(f"{self.most_bytes} bytes", MAX_EXPAND_SIZE)

    def _permitted(self, field: Relationship, keys: list[Key]) -> list[Key]:
        """Row rules have been applied to the keys already; ACLs have not."""
        if (is_shown := self.access.acl_shows(field.target)) is False:
            raise _refusal(field)
        return keys if is_shown else self.access.items_shown(field.target, keys)


def _refusal(field: Relationship) -> Exception:
    problem = Problem("querystring", "_expand", f"you may not view {field.target.name}")
    return forbidden(f"Not enough permissions to expand fields: {field.name}", [problem])


def _too_much(amount: str, setting: Setting[int]) -> Exception:
    reason = f"may embed at most {amount} ({setting.name}): ask for a smaller page"
    return bad_request([Problem("querystring", "_expand", reason)])
