"""Migrating to fields of an app's own types."""

import pytest

MODELS = """
from tests.api.test_declarations import PercentField, PlateField

class Item(eng.ESBaseDocument):
    __tablename__ = "items"
    id = eng.IdField(primary_key=True)
    plate = PlateField(prefix="B")
    spare = PlateField(required=True, default="m 1")
    charge = PercentField()
"""


@pytest.mark.databases("sqlite", "postgres")
def test_they_migrate_as_the_types_that_they_extend(project):
    project.item("plate = eng.StringField()", "charge = eng.StringField()")
    project.serve().post_json("/items", {"plate": "B-1", "charge": "80"})
    project.models(MODELS)
    project.migrate()

    (item,) = project.serve().get("/items?plate=b 1").json["data"]
    assert (item["plate"], item["spare"], item["charge"]) == ("B-1", "M-1", 80)
    assert "PlateField" not in project.scripts[-1].read_text()
