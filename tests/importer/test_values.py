"""Numbers that could be two numbers, missing values, and JSON as other APIs write it."""

import gzip
import json
import random
from pathlib import Path

import pytest
from click.testing import CliRunner

from nefertari.scripts.post2api import command

pytestmark = pytest.mark.local


def read(post2api, url, content, *flags, **options):
    """The bodies that would be sent, and the notices."""
    lines = post2api(url, content, "--dry-run", *flags, **options).splitlines()
    bodies = [json.loads(line) for line in lines if line.startswith("{")]
    return bodies, [line for line in lines if not line.startswith("{")]


def test_a_point_in_an_integer_is_never_guessed(make_people, post2api):
    people = make_people()
    for name, content in (
        ("in.csv", "full_name,visits\nA,1.000\nB,12.000\n"),
        ("in.csv", "full_name,visits,balance\nA,1.000,0.5\nB,12.000,2\nC,750,1\n"),
        ("in.csv", "full_name\tvisits\nA\t1.000\nB\t12.000\n"),
        ("in.json", '[{"visits": "1.000"}, {"visits": "12.000"}]'),
    ):
        output = post2api(people.url, content, name=name, status=2)
        assert "'1.000' could be 1.000 (--decimal point) or 1000 (--decimal comma)" in output
        bodies, _ = read(post2api, people.url, None, "--decimal", "point", name=name)
        assert [body["visits"] for body in bodies[:2]] == [1, 12]
    assert "1234 (--decimal comma)" in post2api(people.url, "visits\n1.234", status=2)
    assert people.site.posts == []
    for content, visits in (
        ("visits\n1.000\n1.234.567", 1000),
        ('visits,balance\n1.000,"0,5"', 1000),
        ("visits,balance\n1.000,0.500\n12.000,2.250", 1),
        ("visits\n1.000\n1200.000", 1),
        ('visits\n"(1,200)"', -1200),
        ("visits\n7-", -7),
    ):
        assert read(post2api, people.url, content)[0][0]["visits"] == visits, content
    post2api(people.url, "full_name,visits\nA,1.000\nB,12.000\n", "--decimal", "comma")
    assert [row["visits"] for row in people.rows()] == [1000, 12000]


def test_a_point_is_not_guessed_without_openapi_either(make_people, post2api):
    people = make_people(**{"nefertari.openapi": "false"})
    for name in "AB":  # the second time, there is a row to learn from
        assert "--decimal" in post2api(people.url, f"full_name,visits\n{name},1.000", status=2)
        post2api(people.url, None, "--decimal", "comma")
    assert [row["visits"] for row in people.rows()] == [1000, 1000]


def test_missing_values_and_protected_text(people, post2api):
    markers = ["NA", "#N/A", "NULL", r"\N", "NaN"]
    rows = "".join(",".join([marker] * 6) + "\n" for marker in markers)
    output = post2api(people.url, "full_name,visits,born,active,level,tags\n" + rows)
    assert people.take() == [{"full_name": marker} for marker in markers]
    assert output.count("in 'visits' as empty") == 1
    assert "Taking NULL in 'full_name' as it is (--null 'NULL'" in output

    content = 'full_name,visits\n="01234",="007"\n"=""a""""b""",n/a\n\'="x",\nn/a,1\n'
    assert "--null 'n/a'" in post2api(people.url, content, "--dry-run", status=1)
    assert read(post2api, people.url, content, "--null", "n/a")[0] == [
        {"full_name": "01234", "visits": 7},
        {"full_name": 'a"b'},
        {"full_name": '="x"'},
        {"visits": 1},
    ]
    assert read(post2api, people.url, 'full_name\n="1"', "--verbatim")[0] == [{"full_name": '="1"'}]
    content = '{"full_name": "NA", "visits": "NA"}'
    assert read(post2api, people.url, content, name="in.json")[0] == [{"full_name": "NA"}]


def test_a_row_is_read_alike_whatever_its_neighbours(people, post2api):
    """Tables are converted by column, unless a row nearby has a fault."""
    numbers = ["0", "-0", "007", "+1", "-12", "1 200", "1e3", "2.50", ".5", "-0.25", "", "NA", "٣"]
    chance = random.Random(1)
    for _ in range(15):
        cells = [(chance.choice(numbers), chance.choice(numbers)) for _ in range(3)]
        content = "full_name,visits,balance\n" + "".join(f"x,{a},{b}\n" for a, b in cells)
        Path("in.csv").write_text(content, encoding="utf-8")
        alone = CliRunner().invoke(command, ["-f", "in.csv", "-u", people.url, "--dry-run"])
        beside = post2api(people.url, content + "x,y,z\n", "--dry-run", status=1)
        assert alone.output.splitlines() == beside.splitlines()[:-1]


def test_json_keys_that_are_no_fields(people, post2api):
    rows = [{"full_name": name, "colour": {"a": 1}} for name in "ABC"]
    output = post2api(people.url, json.dumps(rows), name="in.json")
    assert output.count("colour") == 1 and "Leaving out the key 'colour'" in output
    assert people.take() == [{"full_name": name} for name in "ABC"]
    for content, cause in (
        ('[{"full_name": "A", "vists": 1}]', "--column 'vists=visits'"),
        ('[{"colour": 1}]', "No key is a field"),
    ):
        assert cause in post2api(people.url, content, name="in.json", status=2)
    assert people.rows() == []


A, B = {"full_name": "A", "visits": 1}, {"full_name": "B", "visits": 2}
WRAPPED = [
    json.dumps({"results": [A, B]}),
    json.dumps({"count": 2, "next": None, "people": [A, B], "links": [{"rel": "self"}]}, indent=1),
    json.dumps({"active": True, "response": {"ids": [1, 2], "docs": [A, B]}}),
    "\n".join(json.dumps({"page": 1, "items": page}) for page in ([A], [], [B])),
    f'{{"results": [\n{json.dumps(A)},\n{json.dumps(B)}\n]}}',
]


def test_a_wrapped_list(people, post2api):
    def bodies(content, *flags):
        return read(post2api, people.url, content, *flags, name="in.json")[0]

    for content in WRAPPED:
        assert bodies(content) == [A, B], content
    assert bodies('{"results": []}') == []
    assert bodies(json.dumps({**A, "friends": [B]})) == [A]
    for content, cause in (
        (json.dumps({"old": [A], "new": [B]}), "--records 'old' or --records 'new'"),
        (json.dumps({**A, "results": [B]}), "or one record (--records '')"),
        (json.dumps({"full_name": "C", "friends": [B]}), "or one record"),
        (WRAPPED[0][:-2], "inside its JSON array"),
        (WRAPPED[0] + json.dumps(A), "has no list under 'results'"),
    ):
        assert cause in post2api(people.url, content, name="in.json", status=2)
    assert bodies(json.dumps({"old": [A], "new": [B]}), "--records", "new") == [B]
    assert bodies(json.dumps({**A, "results": [B]}), "--records", "") == [A]

    post2api(people.url, json.dumps({"results": [A, {"visits": 3}]}), name="in.json", status=1)
    assert people.rows() == [A]
    assert json.loads(Path("in.rejects.json").read_text())[0]["visits"] == 3


def test_gzip(people, post2api):
    packed = gzip.compress(b"full_name;visits\nA;1\nB;2\n")
    for name, content in (
        ("in.csv.gz", packed),
        ("misnamed.csv", packed),
        ("in.json.GZ", gzip.compress(WRAPPED[0].encode("utf-16"))),
        ("in.gz", gzip.compress(b"full_name,visits\nA,1\n") + gzip.compress(b"B,2\n")),
    ):
        assert read(post2api, people.url, content, name=name)[0] == [A, B], name
    assert read(post2api, people.url, None, name="-", input=packed)[0] == [A, B]
    for content, cause in (
        (packed[:-9], "cut short"),
        (gzip.compress(b"a.csv".ljust(257, b"\0") + b"ustar\0"), "an archive"),
        (b"\xfd7zXZ\0", "compressed"),
    ):
        assert cause in post2api(people.url, content, name="in.gz", status=2)
    post2api(people.url, gzip.compress(b"full_name,visits\nA,1\nB,-1"), name="a.csv.gz", status=1)
    assert people.rows() == [A] and Path("a.rejects.csv").exists()
