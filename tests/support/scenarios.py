"""Random requests from a seed. Small pools of values make ties and matches common."""

import random
from typing import Any, NamedTuple

from tests.support.oracle import BACKREFS, LISTS, PATHS, TARGETS, TYPES

WORDS = (
    "red", "Red", "RED", "read", "reed", "rde", "blue", "green", "a", "B", "10", "9", "Zebra",
    "São", "sao", "Łódź", "lodz", "Straße", "STRASSE", "İzmir", "ızmır", "Tromsø", "é", "e\u0301",
    "Москва", "МОСКВА", "Αθήνα", "ΟΔΟΣ", "οδος", "القاهرة", "ירושלים", "दिल्ली", "दल्ल", "ｒｅｄ",
    "東京都", "京都", "東京", "กรุงเทพ", "เทพ", "서울", "とうきょう", "😀", "𠮷",
)  # fmt: skip
#: Text that some query language, collation or pattern syntax could take for something else.
ODD_TEXTS = (
    "", " ", "red ", " red", "%", "_", "a%b", "a_b", ".*", "a\\b", "[a]", "it's", '"', "$ne", "a.b",
    "a\nb", "\t", "null", "\uffff", "\ue000", "~", "blue " * 300, "a " + "long text " * 200 + "end",
)  # fmt: skip
STATES = ("new", "New", "in progress", "été")
POOLS = {
    "state": STATES,
    "count": (0, 1, 1, 2, 3, -1, -7, 10, 2**31, 2**53, 2**53 + 1, 2**63 - 2, 2**63 - 1, -(2**63)),
    "ratio": (
        *(0.0, 0.1, 0.2, 0.3, 0.30000000000000004, 1.0, -1.5, 2.5, 1e-7, 1e16, 16777217.0),
        *(5e-324, -5e-324, 1.7976931348623157e308, -1.7976931348623157e308),
    ),
    "price": (
        *(
            "0",
            "1",
            "1.0",
            "1.10",
            "1.1",
            "9",
            "10",
            "-1.2",
            "-1.23",
            "-10",
            "0.3",
            "1e-30",
            "1e40",
        ),
        *("0.1000000000000000000000000001", "0.1000000000000000000000000002"),
        *("12345678901234567890.5", "12345678901234567890.25"),
    ),
    "took": (0, 1, 1.5, -1, 0.000001, 86400, 59.999999, -0.5, 8_999_999_999_999),
    "done": (True, False),
    "at": (
        *("2024-02-29T23:59:59.999999Z", "2024-03-01T00:00:00Z", "2024-03-01T01:00:00+01:00"),
        *("2024-03-01T00:00:00.000001Z", "2023-12-31T12:00:00Z", "2024-01-01T00:00:00.500000Z"),
        *("1969-12-31T23:59:59.999999Z", "1970-01-01T00:00:00Z", "1582-10-10T00:00:00Z"),
        *("0001-01-08T00:00:00Z", "9999-12-31T23:59:59.999999Z"),
    ),
    "day": ("2024-02-29", "2024-03-03", "2024-03-04", "1969-12-31", "0001-01-08", "9999-12-31"),
    "opens": ("00:00:00", "08:30:00", "08:30:00.000001", "12:00:00.500000", "23:59:59.999999"),
    "tags": ("red", "Red", "blue sky", "sky", "東京", "é", "a.b", "%", "$in"),
    "sizes": (0, 1, 2, 3, 5, 8, -4, 2**31 - 1),
    "owner": ("ann", "Ann", "bob", "émile", "東"),
}
POOLS["fans"] = POOLS["owner"]
DICT_KEYS = ("a", "a", "b", "a.b", "0", "$in", 'é "\\')
DICT_VALUES = (
    *("red", "Red", "reddish", "5", "true", "$a", "%", "東京", True, False),
    *(5, 5.0, 0, 1, -1.5, 0.1, 0.30000000000000004, 2**53 + 1, 2**53, 1e300),
)
BAD_VALUES = {"count": 2**63, "ratio": "many", "at": "yesterday", "name": "a\x00b", "nosuch": 1}
NUMBERS = ("count", "ratio", "price", "took", "sizes")
PATTERNS = (
    "re*",
    "r?d",
    "*e*",
    "*ue",
    "s*o",
    "моск*",
    "stra??e",
    "red~1",
    "raed~1",
    "bleu~2",
    "lods~1",
)

_KEY_STEMS = ("a", "A", "b", "é", "東", "𠮷", "ｚ", "a b")
_KEYS_PER_STEM = 12


class Request(NamedTuple):
    method: str
    collection: str
    key: Any = None
    params: dict = {}
    body: Any = None


def as_text(value):
    return str(value).lower() if isinstance(value, bool) else str(value)


class Scenario(random.Random):
    def requests(self, rounds, reads):
        """Rounds of some writes and then `reads` reads."""
        yield Request("POST", "owners", body=[self.owner(key) for key in POOLS["owner"]])
        for collection in ("things", "plains"):
            keys = dict.fromkeys(self.key(collection) for _ in range(45))
            yield Request("POST", collection, body=[self.row(key) for key in keys])
        for _ in range(rounds):
            yield from (self.write() for _ in range(6))
            yield from (self.read() for _ in range(reads))
        for collection in PATHS:
            yield Request("GET", collection, params={"_sort": "id", "_limit": 1000})

    def chance(self, probability):
        return self.random() < probability

    # Rows

    def key(self, collection):
        if collection == "owners":
            return self.choice(POOLS["owner"])
        if collection == "plains":
            return self.choice((1, -1, 2**58)) * self.randrange(1, 30)
        return f"{self.choice(_KEY_STEMS)}{self.randrange(_KEYS_PER_STEM)}"

    def value(self, collection, name):
        if name == "id":
            return self.key(collection)
        if name in BACKREFS:
            return self.key(BACKREFS[name][0])
        if name.endswith("_count"):
            return self.choice((0, 1, 1, 2, 3, 6, 8, -1))
        if name in POOLS:
            return self.choice(POOLS[name])
        if self.chance(0.2):
            return self.choice(ODD_TEXTS)
        pool = WORDS[:8] if self.chance(0.4) else WORDS
        return self.choice((" ", " ", ", ", "-")).join(self.choices(pool, k=self.randint(1, 4)))

    def values(self, names):
        return {
            name: [self.value(None, name) for _ in range(self.randrange(4))]
            if name in LISTS
            else (None if self.chance(0.2) else self.value(None, name))
            for name in names
        }

    def row(self, key):
        values = self.values(name for name in TYPES if self.chance(0.9))
        return {"id": key, **values, "details": self.details(2)}

    def details(self, depth):
        return {key: self.detail(depth) for key in self.sample(DICT_KEYS, self.randrange(5))}

    def detail(self, depth):
        if depth and self.chance(0.25):
            return [self.detail(depth - 1) for _ in range(self.randrange(3))]
        if depth and self.chance(0.3):
            return self.details(depth - 1)
        return self.choice((*DICT_VALUES, None))

    def owner(self, key):
        return {"id": key, **self.values(["name"])}

    # Writes

    def change(self):
        values = self.values(self.sample(list(TYPES), self.randint(1, 3)))
        if "tags" in values and self.chance(0.5):
            values["tags"].append("-" + self.choice(POOLS["tags"]))
        if self.chance(0.1):
            values.update([self.choice(list(BAD_VALUES.items()))])
        return values

    def write(self):
        collection = self.choice(("things", "things", "things", "plains", "plains", "owners"))
        key = self.key(collection)
        if collection == "owners":
            method = self.choice(("POST", "POST", "PATCH", "PATCH", "DELETE"))
            if method == "POST":
                return Request(method, collection, body=self.owner(key))
            change = self.values([self.choice(("name", "things", "liked"))])
            return Request(method, collection, key, body=change if method == "PATCH" else None)
        owned = {"owner": None, "fans": []}  # so that a duplicate key is a row's only fault
        match self.randrange(9):
            case 0 | 1:
                return Request("POST", collection, body=self.row(key) | owned)
            case 2:
                rows = [self.row(self.key(collection)) | owned for _ in range(2)]
                return Request("POST", collection, body=rows)
            case 3:
                return Request("PATCH", collection, key, body=self.change())
            case 4:
                return Request("PUT", collection, key, body=self.row(key))
            case 5:
                return Request("DELETE", collection, key)
            case 6:
                few = {"_sort": self.sort(collection), "_limit": self.randint(1, 3)}
                return Request("DELETE", collection, None, self.filters(collection, 1, True) | few)
        return Request("PATCH", collection, None, self.filters(collection, 1, True), self.change())

    # Reads

    def read(self):
        collection = self.choices(("things", "plains", "owners"), weights=(6, 3, 1))[0]
        if self.chance(0.05):
            return Request("GET", collection, self.key(collection))
        params = self.filters(collection, self.choice((0, 1, 1, 1, 2)))
        if collection == "things" and self.chance(0.35):
            return Request("GET", collection, None, params | self.aggregation("_aggs.a", 2))
        if self.chance(0.05):
            return Request("GET", collection, None, params | {"_count": ""})
        # Relevance may differ by back end, so a search always has a sort.
        if collection == "things" or self.chance(0.8):
            params["_sort"] = self.sort(collection)
        limit = self.choice((0, 1, 3, 7, 100))
        params |= self.choice(
            (
                {},
                {"_limit": 100},
                {"_limit": limit, "_start": self.randrange(30)},
                {"_limit": limit, "_page": self.randrange(4)},
                {"_limit": self.randint(7, 15), "_cursor": ""},
            )
        )
        if collection != "owners" and self.chance(0.1):
            params["_fields"] = ",".join(["id", *self.sample(list(TYPES), 2)])
        return Request("GET", collection, None, params)

    def sort(self, collection):
        names = [name for name in PATHS[collection] if name not in LISTS]
        return ",".join(
            self.choice(("", "-")) + n for n in self.choices(names, k=self.randint(1, 3))
        )

    def filters(self, collection, count, for_write=False):
        params = {}
        while len(params) < count:
            more = self.filter(collection)
            if not for_write or all(value.strip() for value in more.values()):
                params |= more
        return params

    def filter(self, collection):
        links = [name for name in PATHS[collection] if name in TARGETS]
        if self.chance(0.2):
            return self.related_filter(collection, self.choice(links))
        if collection != "owners" and self.chance(0.2):
            return self.dict_filter()
        name, kind = self.choice(list(PATHS[collection].items()))
        value, other = (as_text(self.value(collection, name)) for _ in range(2))
        is_text = kind in ("text", "choice", "key")
        if self.chance(0.03):
            return self.choice(({"nosuch": "1"}, {"count__gt": "x"}, {"day__lt": "2023-02-29"}))
        if self.chance(0.1):
            return {self.choice(("_exists_", "_missing_")): name}
        if collection == "things" and self.chance(0.45):
            return self.search_filter(name, kind, value, other)
        if is_text and self.chance(0.4):
            start = self.randrange(len(value) + 1)
            part = value[start : start + self.randint(1, 5)]
            return self.choice(({f"{name}__contains": part}, {f"{name}__startswith": value[:3]}))
        items = [value, other]
        if self.chance(0.15) and all(i and i == i.strip() and "," not in i for i in items):
            return {f"{name}__in": ",".join(items)}
        return {f"{name}__{self.choice(('exact', 'ne', 'gt', 'gte', 'lt', 'lte'))}": value}

    def dict_filter(self):
        name = ".".join(["details", *self.choices(DICT_KEYS, k=self.choice((1, 1, 2)))])
        value, other = map(as_text, self.sample(DICT_VALUES, 2))
        if self.chance(0.2):
            return {self.choice(("_exists_", "_missing_")): name}
        suffix = self.choice(("", "ne", "in", "gt", "gte", "lt", "lte", "startswith", "contains"))
        value = f"{value},{other}" if suffix == "in" else value
        return {f"{name}__{suffix}" if suffix else name: value}

    def related_filter(self, collection, link):
        """A filter of the collection that `link` leads to, as seen from this one."""
        while True:
            (name, value), *others = self.filter(TARGETS[link]).items()
            if name in ("_exists_", "_missing_"):
                return {name: f"{link}.{value}"}
            takes_syntax = name != "q" and collection != "plains"
            if ("__" in name or takes_syntax) and not others and name.count(".") < 3:
                return {f"{link}.{name}": value}

    def search_filter(self, name, kind, value, other):
        if self.chance(0.4):
            fields = {"_search_fields": "name,tags"} if self.chance(0.3) else {}
            return {"q": self.search(2, may_name=True), **fields}
        if kind == "text":
            return {name: self.search(2, may_name=False)}
        if kind in ("choice", "key", "boolean") or self.chance(0.3):
            return {name: value}
        if self.chance(0.5):
            return {name: self.choice((">", ">=", "<", "<=")) + value}
        return {name: f'{self.choice("[{")}"{value}" TO "{other}"{self.choice("]}")}'}

    def search(self, depth, may_name):
        if depth and self.chance(0.4):
            joint = self.choice((" ", " AND ", " OR ", " AND NOT "))
            return f"({joint.join(self.search(depth - 1, may_name) for _ in range(2))})"
        if may_name and self.chance(0.1):
            return f"{self.choice(('_exists_', '_missing_'))}:{self.choice(list(TYPES))}"
        phrase = '"{} {}"'.format(*self.choices((*WORDS[:8], "sky"), k=2))
        term = self.choice(
            (*self.choices(WORDS, k=3), self.choice(PATTERNS), phrase, f"{phrase}~2")
        )
        is_named = may_name and self.chance(0.3)
        return f"{self.choice(('name', 'note', 'tags', 'owner.name'))}:{term}" if is_named else term

    def aggregation(self, prefix, depth):
        kind, options = self.bucketing() if depth and self.chance(0.75) else self.metric()
        params = {f"{prefix}.{kind}.{name}": as_text(value) for name, value in options.items()}
        if kind in ("terms", "range", "histogram", "date_histogram", "missing"):
            for child in range(self.randrange(3)):
                params |= self.aggregation(f"{prefix}.aggs.c{child}", depth - 1)
        return params

    def metric(self):
        kind = self.choice(("min", "max", "sum", "avg", "stats", "value_count", "cardinality"))
        fields = [*NUMBERS, "done", *(("at", "day", "opens") if kind in ("min", "max") else ())]
        is_count = kind in ("value_count", "cardinality")
        return kind, {"field": self.choice(list(PATHS["things"]) if is_count else fields)}

    def bucketing(self):
        kind = self.choice(("terms", "terms", "range", "histogram", "date_histogram", "missing"))
        name = self.choice(NUMBERS if kind in ("range", "histogram") else list(PATHS["things"]))
        options = {"field": name}
        if kind == "terms":
            options["size"] = self.choice((1, 3, 10, 100))
            options |= self.choice(
                (
                    *({}, {}, {"order._key": "desc"}, {"order._count": "asc"}),
                    *({"min_doc_count": 2}, {"missing": self.value("things", name)}),
                )
            )
        elif kind == "range":
            options["keyed"] = True
            for n in range(self.randint(1, 3)):
                options[f"ranges.{n}.key"] = f"r{n}"
                for end in self.sample(("from", "to"), self.randint(1, 2)):
                    options[f"ranges.{n}.{end}"] = self.value(None, self.choice((name, "price")))
        elif kind == "histogram":
            options["interval"] = self.choice(("0.1", 1, "2.5", 1000, "1e-28", "1e18"))
            options |= {
                "offset": self.choice((0, 0, "0.5", -3)),
                "min_doc_count": self.randint(1, 2),
            }
            if self.chance(0.2):  # wide enough to list the empty buckets too
                widths = {"count": "2e18", "ratio": "5e307", "price": "2e39", "took": "1e12"}
                options |= {"interval": widths.get(name, "4e8"), "min_doc_count": 0}
        elif kind == "date_histogram":
            options = {"field": self.choice(("at", "day")), "min_doc_count": 1}
            if self.chance(0.7):
                units = ("hour", "day", "week", "month", "quarter", "year")
                options["calendar_interval"] = self.choice(units)
            else:
                options["fixed_interval"] = self.choice(("90m", "7h", "3d"))
        return kind, options
