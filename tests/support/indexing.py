"""An index back end on its own, with no database behind it and no indexer."""

import itertools

import pytest

from nefertari.backend._serialization import serialize_records
from nefertari.query import EVERYTHING, Query, Sort
from nefertari.schema import schema_of
from nefertari.search._contract import Stamp
from nefertari.search._layout import FORMAT, IndexLayout
from nefertari.search._location import open_backend


class Bench:
    """One model on one back end. `live` is its promoted generation."""

    def __init__(self, model, settings):
        self.schema = schema_of(model)
        self.layout = IndexLayout.of(self.schema)
        self.stamp = Stamp(FORMAT, self.layout.fingerprint, "some database")
        self._settings = settings
        self._versions = itertools.count(100)
        self.opened = []
        self.backend = self.open()
        self.live = None

    def open(self):
        """The back end as another process would have it."""
        self.opened.append(open_backend(self._settings))
        return self.opened[-1]

    def start(self, rows=()):
        self.live = self.backend.create(self.layout, self.stamp)
        self.backend.promote(self.live)
        self.put(rows)
        return self

    def documents(self, rows):
        blank = {name: field.empty() for name, field in self.schema.fields.items()}
        records = [blank | row for row in rows]
        return list(
            map(self.layout.document, records, serialize_records(None, self.schema, records))
        )

    def put(self, rows, deleted=(), into=None, version=None):
        index = into or self.live
        assert index.write(self.documents(rows), deleted, version or next(self._versions)) == []
        index.commit()

    def query(self, where=EVERYTHING, sort="id", start=0, limit=None):
        keys = (Sort(key.lstrip("-"), key.startswith("-")) for key in sort.split(",") if key)
        return self.layout.lower(Query(where, tuple(keys), start, limit))

    def ids(self, *args, of=None, **options):
        hits = (of or self.live).search(self.query(*args, **options))
        return [document["id"] for document in hits.documents]

    def column(self, name):
        return self.layout.fields[name].value


@pytest.fixture
def bench(eng, index):
    class Item(eng.ESBaseDocument):
        id = eng.BigIntegerField(primary_key=True)
        text = eng.StringField()
        whole = eng.BigIntegerField()
        real = eng.FloatField()
        exact = eng.DecimalField()
        flag = eng.BooleanField()
        moment = eng.DateTimeField()
        tags = eng.ListField(item_type=eng.StringField)
        spot = eng.GeoPointField()
        sizes = eng.ListField(item_type=eng.BigIntegerField)
        details = eng.DictField(index=True)

    made = Bench(Item, index.settings)
    yield made
    for backend in made.opened:
        backend.close()
