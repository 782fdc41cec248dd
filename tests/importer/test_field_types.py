"""Columns of every kind of field, and of types that an app defines."""

import pytest

from nefertari._importer._describing import TYPE_BY_KIND, TYPES
from nefertari.fields import Invalid, Kind


def test_every_kind_has_a_column_type():
    assert TYPE_BY_KIND.keys() == set(Kind)
    assert set(TYPE_BY_KIND.values()) <= set(TYPES)


@pytest.mark.local
def test_user_defined_fields_are_read_by_their_json_form(eng, make_api, serve, post2api):
    class Colour(eng.IntegerField):
        """Text in JSON, and a number in the database."""

        def convert(self, value):
            if isinstance(value, str) and not value.startswith("#"):
                raise Invalid("is not a colour")
            return int(value[1:], 16) if isinstance(value, str) else value

        def to_json(self, value, iso):
            return f"#{value:06x}"

        def json_schema(self, iso):
            return {"type": "string"}

    class Code(eng.StringField):
        def json_schema(self, iso):
            return {"pattern": "^[0-9.]+$"}

    class Birthday(eng.DateField):
        pass

    class Paint(eng.BaseDocument):
        __tablename__ = "paints"
        id = eng.IdField(primary_key=True)
        colour, code, mixed = Colour(), Code(), Birthday()

    api = make_api({"paint/paints": Paint}, **{"nefertari.dates": "iso"})
    post2api(f"{serve(api.app).url}/paints", "colour,code,mixed\n#00ff00,1.50,31/01/2024\n")

    paint = Paint.get_item(id=1)
    assert (paint.colour, paint.code, str(paint.mixed)) == (0xFF00, "1.50", "2024-01-31")
