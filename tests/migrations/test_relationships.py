"""Every kind of relationship changed into every other: the links are kept, or it is refused."""

import os
from collections import defaultdict

import pytest

from tests.migrations.support import DONE, model, numbers_in
from tests.support import backends


def relationship(many, backref=None, name="r", other="b", target="{target}"):
    options = f"uselist={many}"
    if backref is not None:
        options += f', backref_name="{other}{{n}}", backref_uselist={backref}'
    return f'{name}{{n}} = eng.Relationship("{target}", {options})'


#: What the owner and the target declare. The owner's side is `r`, and the target's is `b`.
KINDS = {
    "to_one": ([relationship(False)], []),
    "to_many": ([relationship(True)], []),
    "one_to_one": ([relationship(False, False)], []),
    "many_to_one": ([relationship(False, True)], []),
    "one_to_many": ([relationship(True, False)], []),
    "many_to_many": ([relationship(True, True)], []),
    "from_the_target": ([], [relationship(True, True, "b", "r", "{owner}")]),
    "declared_key": (
        [relationship(True, False)],
        ['b{n}_id = eng.ForeignKeyField(ref_document="{owner}")'],
    ),
    "bare_key": (['r{n}_id = eng.ForeignKeyField(ref_document="{target}")'], []),
}
WITH_KEYS = {"declared_key", "bare_key"}
#: `make chaos` sets it. Otherwise the costly cases are sampled.
IS_FULL = bool(os.environ.get("NEFERTARI_ALL_CHANGES"))


def source(declarations):
    """Models for (kind, number, owner, target) tuples."""
    fields = defaultdict(list)
    for kind, n, owner, target in declarations:
        for name, lines in zip((owner, target), KINDS[kind], strict=True):
            fields[name] += [line.format(n=n, owner=owner, target=target) for line in lines]
    return "".join(model(name, *lines) for name, lines in fields.items())


def members(row, name):
    value = row.get(name, row.get(f"{name}_id"))
    return value if isinstance(value, list) else [] if value is None else [value]


def link(api, kind, n, owner, key, *keys):
    name = f"r{n}_id" if kind == "bare_key" else f"r{n}"
    is_many = isinstance(api.get(f"/{owner.lower()}/{key}").json[name], list)
    api.patch_json(f"/{owner.lower()}/{key}", {name: list(keys) if is_many else keys[0]})


def check_every_change(project, database, kinds, is_self_referential):
    if database.name == "mongodb":  # which does not store a foreign key by itself
        kinds = [kind for kind in kinds if kind != "bare_key"]
    pairs = [(old, new) for old in kinds for new in kinds if old != new]
    if not IS_FULL:
        pairs = [p for p in pairs if "many_to_many" in p or len(WITH_KEYS & set(p)) != 1]
    changes = dict(enumerate(pairs))
    models = {}
    for n, (old, new) in changes.items():
        # Every relationship between two models would take their one declared key for its own.
        group = n if WITH_KEYS & {old, new} else old
        models[n] = (f"A{group}", f"A{group}" if is_self_referential else f"B{group}")

    def declare(changed):
        project.models(source((pair[n in changed], n, *models[n]) for n, pair in changes.items()))

    def check_links():
        api, wrong = project.serve(), []
        rows = {name: api.get(f"/{name.lower()}?_sort=id").json["data"] for name in names}
        for n, (owner, target) in models.items():
            forward = [members(row, f"r{n}") for row in rows[owner]]
            back = [members(row, f"b{n}") for row in rows[target] if f"b{n}" in row]
            if forward != [[2], [3], []] or back not in ([], [[], [1], [2]]):
                wrong.append((*changes[n], forward, back))
        assert wrong == []
        return api

    declare(())
    api, names = project.serve(), {name for pair in models.values() for name in pair}
    for name in names:
        api.post_json(f"/{name.lower()}", [{}, {}, {}])
    for n, (old, _) in changes.items():
        link(api, old, n, models[n][0], 1, 2)
        link(api, old, n, models[n][0], 2, 3)

    declare(changes)
    declare(changes.keys() - numbers_in(project.start_up_error()))
    check_links()
    declare(changes)
    assert [line for line in project.migrate() if "renamed" in line] == []
    api = check_links()
    for n, (_, new) in changes.items():
        link(api, new, n, models[n][0], 3, 1)
    assert set(project.migrate()) - {DONE} == set()


def test_every_kind_into_every_other(project, database):
    check_every_change(project, database, KINDS, is_self_referential=False)


def test_every_kind_between_rows_of_one_model(project, database):
    kinds = [kind for kind in KINDS if kind not in WITH_KEYS]
    check_every_change(project, database, kinds if IS_FULL else kinds[3:6], True)


def start_with(project, kind, *links, target="B"):
    project.models(source([(kind, 0, "A", target)]))
    api = project.serve()
    for name in {"a", target.lower()}:
        api.post_json(f"/{name}", [{}, {}, {}])
    for owner, *keys in links:
        link(api, kind, 0, "A", owner, *keys)
    return api


def links_of(project):
    return [members(row, "r0") for row in project.serve().get("/a?_sort=id").json["data"]]


@pytest.mark.parametrize(
    ("old", "links", "too_narrow"),
    [
        ("many_to_many", [(1, 1, 2), (2, 1)], "one_to_many to_one one_to_one many_to_one"),
        ("to_many", [(1, 1), (2, 1)], "declared_key one_to_one one_to_many"),
        ("many_to_one", [(1, 1), (2, 1)], "one_to_one one_to_many"),
        ("declared_key", [(1, 1, 2)], "to_one one_to_one many_to_one"),
    ],
)
def test_links_that_do_not_fit_are_refused(project, old, links, too_narrow):
    start_with(project, old, *links)
    for new in too_narrow.split()[: None if IS_FULL else 1]:
        project.models(source([(new, 0, "A", "B")]))
        assert project.start_up_error()
        assert "several" in project.harmless_refusal("--allow-data-loss")


def test_a_key_that_stays_declared_gives_its_links_once(project):
    start_with(project, "declared_key", (1, 1, 2))
    key = KINDS["declared_key"][1][0].format(n=0, owner="A")
    many_to_many = relationship(True, True).format(n=0, target="B")
    project.models(model("A", many_to_many) + model("B", key))
    assert project.start_up_error()
    project.migrate()
    assert links_of(project) == [[1, 2], [], []]
    project.serve().patch_json("/a/1", {"r0": [2]})
    assert project.migrate() == [DONE]
    assert links_of(project) == [[2], [], []]


def test_a_backref_that_returns_brings_no_old_links(project):
    start_with(project, "many_to_one", (1, 1))
    project.models(source([("to_one", 0, "A", "B")]))
    project.serve().patch_json("/a/1", {"r0": 2})
    project.models(source([("many_to_one", 0, "A", "B")]))
    project.migrate()
    assert [row["b0"] for row in project.serve().get("/b?_sort=id").json["data"]] == [[], [1], []]


@pytest.mark.parametrize("kind", ["to_many", "one_to_many", *["to_one"] * IS_FULL])
def test_links_do_not_pass_to_another_target(project, kind):
    start_with(project, kind, (1, 2))
    project.models(source([(kind, 0, "A", "B")]) + model("C"))
    project.serve().post_json("/c", [{}, {}, {}])
    project.models(source([(kind, 0, "A", "C")]) + model("B"))
    assert project.start_up_error()
    assert "another target" in project.harmless_refusal()
    project.migrate("--allow-data-loss")
    assert links_of(project) == [[], [], []]


@pytest.mark.databases("sqlite", "postgres")
def test_scripts_carry_links_through_each_step(project, database, tmp_path):
    start_with(project, "one_to_many", (1, 2), (2, 3))
    with backends.private_database("sqlite", tmp_path) as laptop:
        project.use(laptop.settings)
        start_with(project, "one_to_many")
        for kind in ("many_to_many", "many_to_one", "from_the_target"):
            project.models(source([(kind, 0, "A", "B")]))
            project.start_up_error()  # a start without links must not hide the change
            project.migrate()
    project.use(database.settings)
    assert [line for line in project.migrate() if line.startswith("Write")] == []
    assert links_of(project) == [[2], [3], []]


def test_a_database_without_a_manifest(project, database):
    """As 1.0 left it."""
    store = start_with(project, "one_to_many", (1, 2, 3)).app.registry.nefertari.store
    if database.name == "mongodb":
        store.connections().database.nefertari_state.delete_one({"_id": "manifest"})
        # A migration there removes the links that lead nowhere.
        project.models(source([("one_to_many", 0, "A", "C")]))
        assert "another target" in project.harmless_refusal()
    else:
        store.notes.remove("nefertari.manifest")
    project.models(source([("many_to_many", 0, "A", "B")]))
    project.migrate()
    api = project.serve()
    link(api, "many_to_many", 0, "A", 2, 2)
    assert [row["b0"] for row in api.get("/b?_sort=id").json["data"]] == [[], [1, 2], [1]]
