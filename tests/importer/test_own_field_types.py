"""Importing into fields of an app's own types."""

import pytest

from tests.api.test_declarations import PercentField, PlateField


@pytest.mark.indexes("embedded")
def test_cells_are_converted_and_checked_by_the_type(eng, make_api, serve, post2api):
    class Car(eng.BaseDocument):
        plate = PlateField(primary_key=True, prefix="B")
        charge = PercentField()

    api = make_api({"car/cars": Car})
    url = f"{serve(api.app).url}/cars"
    output = post2api(url, "plate,charge\nb 1,80\nm 2,5\n", status=1)

    assert "must start with B" in output
    assert [(car["plate"], car["charge"]) for car in api.get("/cars").json["data"]] == [("B-1", 80)]
