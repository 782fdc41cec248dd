"""What the API should answer, worked out from the manual's rules on lists of dicts.

It imports nothing from the product. Numbers are Decimals, and a float is the decimal that JSON
shows. It understands the requests of `scenarios`, and need not understand any others.
"""

import datetime as dt
import json
import operator
from decimal import Decimal

from tests.support import oracle_dicts, oracle_text
from tests.support.oracle_aggregations import aggregate

#: The type of each field's values.
TYPES = {
    "name": "text",
    "note": "text",
    "state": "choice",
    "count": "integer",
    "ratio": "number",
    "price": "number",
    "took": "interval",
    "done": "boolean",
    "at": "datetime",
    "day": "date",
    "opens": "time",
    "tags": "text",
    "sizes": "integer",
    "owner": "key",
    "fans": "key",
}
#: An owner's backrefs, each with the collection and field that it mirrors.
BACKREFS = {
    "things": ("things", "owner"),
    "liked": ("things", "fans"),
    "plains": ("plains", "fans"),
}
LISTS = ("tags", "sizes", "fans", *BACKREFS)
#: Each count, with the list that it counts.
COUNTS = {"fan_count": "fans", "thing_count": "things"}
#: `things` is indexed and embeds its owner. `plains` has the same fields and is not indexed.
PATHS = {
    "things": {
        **TYPES,
        "id": "key",
        "owner.name": "text",
        "fan_count": "integer",
        "owner.thing_count": "integer",
    },
    "plains": {**TYPES, "id": "integer", "fan_count": "integer"},
    "owners": {
        "id": "key",
        "name": "text",
        "things": "key",
        "liked": "key",
        "plains": "integer",
        "thing_count": "integer",
    },
}
#: The collection that each relationship leads to.
TARGETS = {"owner": "owners", "fans": "owners", **{n: to for n, (to, _) in BACKREFS.items()}}
DEFAULT_LIMIT = 20

_COMPARISONS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
_SIGNS = {">=": "gte", "<=": "lte", ">": "gt", "<": "lt"}
_PAGING = ("_sort", "_limit", "_start", "_page", "_count", "_fields", "_cursor", "_search_fields")


class Refused(Exception):
    def __init__(self, status):
        self.status = status


def read(kind, given):
    """A value from JSON or from a URL."""
    try:
        if kind in ("integer", "number", "interval"):
            number = Decimal(str(given))
            if kind == "integer" and (number != int(number) or not -(2**63) <= number < 2**63):
                raise Refused(400)
            return number
        if kind == "boolean":
            return {"true": True, "false": False}[str(given).lower()]
        if kind == "datetime":
            moment = dt.datetime.fromisoformat(given.replace("Z", "+00:00"))
            return moment.astimezone(dt.timezone.utc).replace(tzinfo=None)
        if kind in ("date", "time"):
            return getattr(dt, kind).fromisoformat(given)
    except (ArithmeticError, KeyError, ValueError):
        raise Refused(400) from None
    if "\x00" in given:
        raise Refused(400)
    return given


def spell(value):
    if isinstance(value, list):
        return [spell(item) for item in value]
    if isinstance(value, dt.date | dt.time):
        return value.isoformat() + ("Z" if isinstance(value, dt.datetime) else "")
    return value


class Oracle:
    def __init__(self):
        self.rows = {collection: {} for collection in PATHS}

    def answer(self, method, collection, key, params, body):
        """The status, and what the test compares of the body."""
        try:
            if method == "POST":
                return 201, self._create(collection, body if isinstance(body, list) else [body])
            if key is not None:
                return 200, self._on_item(method, collection, key, body)
            if method == "GET":
                return 200, self._read(collection, params)
            return 200, self._in_bulk(method, collection, params, body)
        except Refused as refused:
            return refused.status, None
        finally:
            self._fill_backrefs()

    def _fill_backrefs(self):
        for name, (collection, field) in BACKREFS.items():
            for key, owner in self.rows["owners"].items():
                rows = self.rows[collection].values()
                owner[name] = sorted(row["id"] for row in rows if key in self.values(row, field))
        for row in (row for rows in self.rows.values() for row in rows.values()):
            row.update({n: Decimal(len(row[counted])) for n, counted in COUNTS.items() if n in row})

    # Writes

    def _checked(self, collection, body):
        values = {}
        for name, given in body.items():
            if name == "details":
                values[name] = json.loads(json.dumps(given), parse_float=Decimal)
                continue
            kind = self._type(collection, name)
            if name in LISTS:
                values[name] = [read(kind, item) for item in given or []]
            else:
                values[name] = None if given is None else read(kind, given)
        owners = {values.get("owner"), *values.get("fans", ())} - {None}
        things = {*values.get("things", ()), *values.get("liked", ())}
        if owners - self.rows["owners"].keys() or things - self.rows["things"].keys():
            raise Refused(400)
        if "fans" in values:
            values["fans"] = sorted(set(values["fans"]))
        return values

    def _blank(self, collection):
        names = (name for name in PATHS[collection] if "." not in name)
        details = {} if collection == "owners" else {"details": {}}
        return {name: [] if name in LISTS else None for name in names} | details

    def _create(self, collection, bodies):
        new = {}
        for body in bodies:
            row = self._blank(collection) | self._checked(collection, body)
            if row["id"] in new or row["id"] in self.rows[collection]:
                raise Refused(409)
            new[row["id"]] = row
        self.rows[collection].update(new)

    def _on_item(self, method, collection, key, body):
        if (row := self.rows[collection].get(key)) is None:
            raise Refused(404)
        if method == "DELETE":
            return self._delete(collection, row)
        if method == "PUT":
            row.update(self._blank(collection) | self._checked(collection, body), id=row["id"])
        elif method == "PATCH":
            self._patch(row, self._checked(collection, body))
        self._fill_backrefs()
        return self._document(collection, row)

    def _delete(self, collection, row):
        del self.rows[collection][row["id"]]
        if collection == "owners":
            for other in (*self.rows["things"].values(), *self.rows["plains"].values()):
                other["owner"] = None if other["owner"] == row["id"] else other["owner"]
                other["fans"] = [fan for fan in other["fans"] if fan != row["id"]]

    def _patch(self, row, values):
        for name, value in values.items():
            if name in BACKREFS:
                self._relink(row["id"], name, value)
            elif name == "details":
                row[name] = row[name] | value
            else:
                row[name] = _merged(row[name], value) if name in ("tags", "sizes") else value

    def _relink(self, owner, backref, keys):
        for key, thing in self.rows["things"].items():
            if backref == "liked":
                thing["fans"] = sorted(
                    {*thing["fans"]} - {owner} | ({owner} if key in keys else set())
                )
            elif key in keys or thing["owner"] == owner:
                thing["owner"] = owner if key in keys else None

    def _in_bulk(self, method, collection, params, body):
        rows = self._page(collection, self._matching(collection, params), params, None)
        values = self._checked(collection, body or {})
        for row in rows:
            if method == "DELETE":
                self._delete(collection, row)
            else:
                self._patch(row, values)
        return len(rows)

    # Reads

    def _read(self, collection, params):
        rows = self._matching(collection, params)
        if spec := {name[6:]: given for name, given in params.items() if name.startswith("_aggs.")}:
            return aggregate(rows, spec, PATHS[collection], self.values, read, spell)
        if "_count" in params:
            return {"data": len(rows)}
        if "_cursor" in params:  # the test follows the cursor to the end
            params = {**params, "_limit": len(rows)}
        page = self._page(collection, rows, params, DEFAULT_LIMIT)
        documents = [self._document(collection, row) for row in page]
        if "_fields" in params:
            kept = params["_fields"].split(",")
            documents = [{name: document[name] for name in kept} for document in documents]
        return {"total": len(rows), "data": documents}

    def _document(self, collection, row):
        document = {name: spell(value) for name, value in row.items()}
        if collection == "things" and row["owner"] is not None:
            document["owner"] = dict(self.rows["owners"][row["owner"]])
        return document

    def _page(self, collection, rows, params, limit):
        rows = sorted(rows, key=lambda row: row["id"])
        for key in reversed(params.get("_sort", "id").split(",")):
            name = key.lstrip("-")
            self._type(collection, name)
            if name in LISTS:
                raise Refused(400)
            present = [row for row in rows if self.values(row, name)]
            present.sort(key=lambda row, name=name: self.values(row, name), reverse=key != name)
            rows = present + [row for row in rows if not self.values(row, name)]
        limit = int(params["_limit"]) if "_limit" in params else limit
        start = int(params["_page"]) * limit if "_page" in params else int(params.get("_start", 0))
        return rows[start:][:limit]

    def values(self, row, name):
        """A row's values at a path, without nulls."""
        link, _, rest = name.partition(".")
        if link == "details":
            return oracle_dicts.values(row[link], rest)
        if rest:
            related = (self.rows[TARGETS[link]][key] for key in self.values(row, link))
            return [value for other in related for value in self.values(other, rest)]
        value = row[name]
        return value if isinstance(value, list) else [] if value is None else [value]

    def _type(self, collection, name):
        if name not in PATHS[collection]:
            raise Refused(400)
        return PATHS[collection][name]

    def _filtered(self, collection, name):
        """The collection and the type of the field that a filter's path ends in."""
        link, _, rest = name.partition(".")
        if link == "details":
            return collection, "json"
        kind = self._type(collection, link)
        return self._filtered(TARGETS[link], rest) if rest else (collection, kind)

    def _matching(self, collection, params):
        tests = [
            self._filter(collection, name, given, params)
            for name, given in params.items()
            if name not in _PAGING and not name.startswith("_aggs.")
        ]
        return [row for row in self.rows[collection].values() if all(test(row) for test in tests)]

    def _filter(self, collection, parameter, given, params):
        is_indexed = collection != "plains"
        if parameter in ("_exists_", "_missing_"):
            self._filtered(collection, given)
            return lambda row: bool(self.values(row, given)) == (parameter == "_exists_")
        if parameter == "q":
            if not is_indexed:
                raise Refused(400)
            # Keys of related rows have no words. The row's own key does, and so has its owner's.
            worded = [
                name for name, kind in PATHS[collection].items() if kind in ("text", "choice")
            ]
            names = params.get("_search_fields", ",".join([*worded, "id", "owner.id"])).split(",")
            return self._search(given, names)
        name, _, suffix = parameter.partition("__")
        end, kind = self._filtered(collection, name)
        if is_indexed and not suffix and kind != "json" and (end != "plains" or kind != "text"):
            if kind == "text":
                return self._search(given, [name])
            if given.startswith(("[", "{")):
                return self._between(name, kind, given)
            if sign := next((sign for sign in _SIGNS if given.startswith(sign)), None):
                suffix, given = _SIGNS[sign], given.removeprefix(sign)
        holds = _value_test(kind, suffix, given)
        return lambda row: any(map(holds, self.values(row, name))) != (suffix == "ne")

    def _between(self, name, kind, given):
        lower, upper = (text.strip('"') for text in given[1:-1].split(" TO "))
        above = _value_test(kind, "gte" if given[0] == "[" else "gt", lower)
        below = _value_test(kind, "lte" if given[-1] == "]" else "lt", upper)
        return lambda row: any(above(value) and below(value) for value in self.values(row, name))

    def _search(self, text, names):
        def texts(row, name):
            return self.values(row, "owner" if name == "owner.id" else name)

        return lambda row: oracle_text.matches(text, names, lambda name: texts(row, name))


def _value_test(kind, suffix, given):
    if kind == "json":
        return lambda value: oracle_dicts.holds(suffix, given, value)
    if suffix == "in":
        wanted = [read(kind, item) for item in given.split(",")]
        return lambda value: value in wanted
    wanted = read(kind, given)
    if suffix == "startswith":
        return lambda value: value.startswith(wanted)
    if suffix == "contains":
        return lambda value: wanted in value
    return lambda value: _COMPARISONS.get(suffix, operator.eq)(value, wanted)


def _merged(items, change):
    """A list gains the items that it lacks, and loses the texts that follow a minus."""
    removals = [item for item in change if isinstance(item, str) and item.startswith("-")]
    unwanted = [*removals, *(item[1:] for item in removals)]
    added = [item for item in dict.fromkeys(change) if item not in items]
    return [item for item in items + added if item not in unwanted]
