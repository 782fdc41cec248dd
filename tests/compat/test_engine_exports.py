"""What `nefertari.engine` and the engines' own modules offer to apps and add-ons."""

import datetime
import importlib
import json

import pytest
import transaction

from nefertari import fields

pytestmark = pytest.mark.databases("sqlite", "mongodb")


@pytest.fixture
def models(eng, store):
    class Owner(eng.BaseDocument):
        name = eng.StringField(primary_key=True)
        age = eng.IntegerField()
        pets = eng.Relationship(document="Pet", backref_name="owner")

    class Pet(eng.ESBaseDocument):
        id = eng.IdField(primary_key=True)
        name = eng.StringField()
        nap = eng.IntervalField()

    store()
    return Owner, Pet


def test_helpers_and_encoders(eng, models):
    Owner, Pet = models
    assert eng.get_document_classes() == {"Owner": Owner, "Pet": Pet}
    assert eng.get_document_cls("Pet") is Pet
    with pytest.raises(ValueError, match="Cat"):
        eng.get_document_cls("Cat")
    assert eng.is_relationship_field("owner", Pet) and not eng.is_relationship_field("nap", Pet)
    assert eng.get_relationship_cls("pets", Owner) is Pet
    assert eng.relationship_cls("owner", Pet) is Owner
    assert isinstance(eng.Relationship(document="Pet"), eng.relationship_fields)
    assert isinstance(Pet, eng.ESMetaclass) and isinstance(Pet, eng.ESMetaClass)
    assert issubclass(Owner, eng.BaseMixin) and Pet._index_enabled and not Owner._index_enabled
    since_1_1 = {"CountField", "EmailField", "FileField", "GeoPointField", "UUIDField"}
    of_0_7 = set(eng.__all__) - since_1_1
    assert len([name for name in of_0_7 if name.endswith(("Field", "Relationship"))]) == 22

    values = {"day": datetime.date(2015, 3, 14), "nap": datetime.timedelta(days=1)}
    expected = {"day": "2015-03-14T00:00:00Z", "nap": 86400}
    assert json.loads(json.dumps(values, cls=eng.JSONEncoder)) == expected
    serializer = eng.ESJSONSerializer()
    assert serializer.loads(serializer.dumps(values)) == expected


def test_the_type_table_agrees_with_the_mapping_and_can_be_extended(eng, models, database):
    package = eng.engines[0].__name__
    table = importlib.import_module(f"{package}.documents").TYPES_MAP
    base = "BaseField" if database.name == "sqlite" else "BaseFieldMixin"
    assert getattr(importlib.import_module(f"{package}.fields"), base) is fields.Field

    _, Pet = models
    mapped = Pet.get_es_mapping()["Pet"]["properties"]
    assert mapped["nap"] == table[eng.IntervalField] == {"type": "long"}
    assert mapped["id"] == table[eng.IdField]
    own = Pet.get_es_mapping(types_map={**table, eng.StringField: {"type": "wildcard"}})
    assert own["Pet"]["properties"] == {**mapped, "name": {"type": "wildcard"}}


def test_get_item_looks_within_a_query_set(models):
    Owner, _ = models
    with transaction.manager:
        Owner._create_many([{"name": "ann", "age": 3}, {"name": "bob", "age": 9}])
    young = Owner.get_collection(age=3)
    assert Owner.get_item(name="ann", query_set=young).age == 3
    assert Owner.get_item(name="bob", query_set=young, _raise_on_empty=False) is None
    assert Owner.get_item(query_set=Owner.get_collection(age=9)).name == "bob"
