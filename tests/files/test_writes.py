"""Uploads, and what becomes of files as their rows change, on every database."""

import io
import json
import threading

import pytest
import transaction
from pyramid.httpexceptions import HTTPBadRequest

from nefertari.errors import TransientError
from nefertari.view import ModelView
from tests.files.support import JPEG, PDF, PNG, SVG, form, send, send_counted, stored


def declare(eng):
    class Book(eng.ESBaseDocument):
        __tablename__ = "books"
        _nested_relationships = ["recipes"]
        id = eng.IntegerField(primary_key=True)
        title = eng.StringField()

    class Recipe(eng.ESBaseDocument):
        __tablename__ = "recipes"
        id = eng.IntegerField(primary_key=True)
        title = eng.StringField(unique=True)
        minutes = eng.IntegerField()
        tags = eng.ListField()
        photo = eng.FileField(content_types=["image/*"], max_size=1000)
        notes = eng.FileField(max_size=3_000_000)
        book = eng.Relationship(
            document="Book",
            uselist=False,
            backref_name="recipes",
            backref_uselist=True,
            ondelete="CASCADE",
        )

    return Book, Recipe


def test_a_file_from_upload_to_removal(eng, make_files_api):
    Book, Recipe = declare(eng)
    api = make_files_api({"book/books": Book, "recipe/recipes": Recipe})
    api.post_json("/books", {"id": 1})
    pie = ("pie.png", PNG, "image/png")
    made = send(api, "POST", "/recipes", 201, id="1", photo=pie, minutes="5", book="1").json
    photo = made["photo"]
    assert (made["minutes"], made["notes"]) == (5, None)
    assert photo == {
        "name": "pie.png",
        "size": len(PNG),
        "content_type": "image/png",
        "url": photo["url"],
    }
    assert photo["url"].startswith("http://localhost/recipes/1/photo?")
    assert api.get(photo["url"]).body == PNG
    assert stored(api) == [PNG]

    everywhere = [
        api.get("/recipes/1").json,
        api.get("/recipes").json["data"][0],
        api.get("/recipes?_fields=photo").json["data"][0],
        api.get("/books/1").json["recipes"][0],
        api.get("/books").json["data"][0]["recipes"][0],
        api.get("/recipes/1?_expand=book").json["book"]["recipes"][0],
        json.loads(api.get("/recipes?_format=ndjson").text),
    ]
    assert [row["photo"] for row in everywhere] == [photo] * len(everywhere)
    assert photo["url"] in api.get("/recipes?_format=csv").text
    api.get("/recipes?photo=x", status=400)

    # What was read can be sent back, to this row alone.
    read = api.get("/recipes/1")
    again = api.put_json("/recipes/1", read.json, headers={"If-Match": read.headers["ETag"]})
    assert again.json["photo"] == photo
    other = send(api, "POST", "/recipes/", 201, id="2", photo=pie).json["photo"]
    for forged in (other, "pie.png", "/etc/passwd", {"id": "0" * 32}, {}, [photo], 5):
        refused = api.patch_json("/recipes/1", {"photo": forged}, status=400)
        assert refused.json["errors"][0]["name"] == "photo"
        api.post_json("/recipes", [{"id": 9, "photo": forged}], status=400)
    api.patch_json("/recipes/1", {"notes": photo}, status=400)
    api.patch_json("/recipes", {"photo": photo}, status=400)
    send(api, "PATCH", "/recipes", 400, photo=pie)

    changed = send(
        api,
        "PATCH",
        "/recipes/1",
        200,
        _json='{"tags": ["a"]}',
        photo=("b.jpg", JPEG),
        notes=("", b""),
    ).json
    assert (changed["tags"], changed["photo"]["content_type"]) == (["a"], "image/jpeg")
    assert changed["notes"] is None
    api.patch_json("/recipes/1", {"photo": photo}, status=400)
    assert stored(api) == [PNG, JPEG]

    # Failed writes.
    api.patch_json("/recipes/2", {"title": "taken"})
    send(api, "POST", "/recipes", 409, id="3", title="taken", notes=("a.pdf", PDF))
    send(api, "PATCH", "/recipes/1", 409, title="taken", photo=pie)
    refused = send(
        api, "POST", "/recipes", 400, minutes="x", notes=("a", PDF), photo=("a.png", SVG)
    )
    assert {error["name"] for error in refused.json["errors"]} >= {"minutes", "photo"}
    batch = [{"method": "DELETE", "path": "/recipes/1"}, {"method": "DELETE", "path": "/recipes/7"}]
    api.post_json("/_batch", batch, status=404)
    api.post_json("/_batch", [{"method": "GET", "path": "/recipes/1/photo"}], status=400)
    assert stored(api) == [PNG, JPEG]

    # Each way to lose a file.
    send(api, "POST", "/recipes?_upsert=id", 200, id="2", notes=("a.pdf", PDF))
    for key in "345":
        send(api, "POST", "/recipes?_upsert=id", 201, id=key, notes=("a.txt", key.encode()))
    assert stored(api) == [PDF, b"3", b"4", b"5", PNG, JPEG]
    api.post_json("/recipes?_upsert=id", [{"id": 2, "notes": None}])
    api.patch_json("/recipes?id=2", {"photo": None})
    api.delete("/recipes?id=3")
    api.post_json("/_batch", [{"method": "DELETE", "path": "/recipes/4"}])
    api.put_json("/recipes/5", {"title": "bare"})
    assert stored(api) == [JPEG]
    api.delete("/books/1")
    assert stored(api) == []
    assert set(api.nefertari.store.notes.list("files:").values()) == {"abandoned"}


@pytest.mark.indexes("embedded")
def test_python_retries_and_races(eng, make_files_api, tmp_path):
    _, Recipe = declare(eng)
    attempts, barrier = [], threading.Barrier(2)

    class Recipes(ModelView):
        Model = Recipe

        def perform_create(self, values):
            item = super().perform_create(values)
            attempts.append(item.notes)
            if len(attempts) == 1:
                raise TransientError()
            return item

        def perform_update(self, item, values):
            if self.request.environ["retry.attempt"] == 0:
                barrier.wait(10)
            return super().perform_update(item, values)

    api = make_files_api(
        lambda config, root: root.add("recipe", "recipes", view=Recipes),
        **{"nefertari.max_body_size": "2000"},
    )
    large = bytes(range(256)) * 4000
    key = {"Idempotency-Key": "k"}
    made = send(api, "POST", "/recipes", 201, key, id="1", notes=("large.bin", large)).json
    assert len(attempts) == 2
    assert api.get(made["notes"]["url"]).body == large
    assert send(api, "POST", "/recipes", 201, key, id="1", notes=("large.bin", large)).json == made
    send(api, "POST", "/recipes", 422, key, id="1", notes=("large.bin", large[::-1]))
    assert stored(api) == [large]

    threads = [
        threading.Thread(
            target=send_counted, args=(api, "PATCH", "/recipes/1", form(notes=("a", text)))
        )
        for text in (b"left", b"right")
    ]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    kept = api.get("/recipes/1/notes").body
    assert kept in (b"left", b"right")
    assert stored(api) == [kept]

    (path := tmp_path / "pie.png").write_bytes(PNG)
    with transaction.manager:
        first = Recipe.get_item(id=1)
        first.update({"photo": path, "notes": eng.File(io.BytesIO(large), name="a/b.bin")})
        assert (first.photo.name, first.photo.size, first.notes.name) == (
            "pie.png",
            len(PNG),
            "b.bin",
        )
        second = Recipe(id=2, photo=first.photo)
        second.notes = b"plain"
        second.save()
    with transaction.manager:
        Recipe.get_item(id=1).delete()
    assert stored(api) == [b"plain", PNG]
    with transaction.manager, Recipe.get_item(id=2).photo.open() as content:
        assert content.read() == PNG
    with pytest.raises(KeyError), transaction.manager:
        Recipe.get_item(id=2).update({"photo": JPEG})
        raise KeyError
    for wrong in (str(path), tmp_path / "absent.png", PDF, PNG * 10, io.StringIO("x")):
        with pytest.raises(HTTPBadRequest):
            Recipe(id=3, photo=wrong)
    assert stored(api) == [b"plain", PNG]
    Recipe.get_item(id=2).update({"photo": JPEG})
    if api.nefertari.settings.get("sqlalchemy.url"):  # MongoDB has committed by itself
        transaction.commit()
    assert stored(api) == [b"plain", JPEG]
