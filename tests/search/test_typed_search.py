"""`_search`: which rows a typed text finds, in what order, and what is marked in them."""

import pytest

pytestmark = pytest.mark.databases("sqlite")

NAMES = """
    how do I reset my password | grep -R usage | grep usage | DO IT | DO NOT DISTURB | McDonald's
    Red Bull | MT-1023 | wifi | Münster | Muehle | Århus | C++ primer | C# primer | C primer | Dương
    đường | ipsum and lorem | lorem ipsum | 2.5 mg | 5 mg | U.S.A. tour | Rio de Janeiro
    東京タワー | 京都の東 | すし | 北京大学图书馆 | Объём | 27" monitor | 555-1234 | a:b
    big lantern
"""
#: A text, and all that it finds with every word, in order.
FOUND = {
    "how do I reset my password?": ["how do I reset my password"],
    "grep -R": ["grep -R usage"],
    "DO NOT DISTURB": ["DO NOT DISTURB"],
    "a:b": ["a:b"],
    "McDonalds": ["McDonald's"],
    "McDonald’s": ["McDonald's"],
    "redbull": ["Red Bull"],
    "redb": ["Red Bull"],
    "MT1023": ["MT-1023"],
    "mt 1023": ["MT-1023"],
    "MT10": ["MT-1023"],
    "wi-fi": ["wifi"],
    "wi fi": ["wifi"],
    "wi-f": ["wifi"],
    "usa": ["U.S.A. tour", "grep -R usage", "grep usage"],
    "riodejaneiro": ["Rio de Janeiro"],
    "5551234": ["555-1234"],
    "muenster": ["Münster"],
    "mühle": ["Muehle"],
    "aarhus": ["Århus"],
    "обьем": ["Объём"],
    "C#": ["C# primer", "C++ primer", "C primer"],
    "c++ primer": ["C++ primer", "C# primer", "C primer"],
    "C primer": ["C primer", "C++ primer", "C# primer"],
    "đường": ["đường", "Dương"],
    "“lorem ipsum”": ["lorem ipsum"],
    '"lorem ips': ["lorem ipsum", "ipsum and lorem"],
    "ipsum lorem": ["lorem ipsum", "ipsum and lorem"],
    '"5 mg"': ["5 mg", "2.5 mg"],
    "2.5 mg": ["2.5 mg"],
    '27" monitor': ['27" monitor'],
    "東京": ["東京タワー"],
    "東京たわー": ["東京タワー"],
    "スシ": ["すし"],
    "pasword": ["how do I reset my password"],
    "passwrod": ["how do I reset my password"],
    "rioo janeiro": [],  # too short for a typo
    "lanterrnn": ["big lantern"],
    "lantrrnn": [],  # two typos need nine letters
    '"pasword"': [],
    "MT1024": [],
    "25 mg": [],
    "pass reset": [],  # only the last word may be a beginning
    "reset pass": ["how do I reset my password"],
}
MARKED = {
    "redbull": "<mark>Red Bull</mark>",
    "redb": "<mark>Red Bull</mark>",
    "mcdonalds": "<mark>McDonald&#x27;s</mark>",
    "wi-fi": "<mark>wifi</mark>",
    "muenster": "<mark>Münster</mark>",
    "rio de jan": "<mark>Rio de Janeiro</mark>",
    "janiero": "Rio de <mark>Janeiro</mark>",
    "resetmy": "how do I <mark>reset my</mark> password",
    "usa tour": "<mark>U.S.A. tour</mark>",
    "たわー": "東京<mark>タワー</mark>",
}


@pytest.fixture
def shop(eng, make_api):
    class Thing(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()

    class Product(eng.ESBaseDocument):
        _rank_by = "sales"
        _synonyms = [["tv", "television"], ["nyc", "new york"], ["lamps", "lights"]]

        id = eng.IntegerField(primary_key=True)
        name = eng.StringField(weight=3, language="english")
        details = eng.TextField(language="english", html=True)
        russian = eng.TextField(language="russian")
        sales = eng.IntegerField()

    class Note(eng.BaseDocument):
        id = eng.IntegerField(primary_key=True)
        name = eng.StringField()

    return make_api({"thing/things": Thing, "product/products": Product, "note/notes": Note})


def search(api, url, text, **params):
    return api.get(url, {"_search": text, **params}).json


def names(answer):
    return [row["name"] for row in answer["data"]]


def add(api, url, rows):
    api.post_json(url, [{"id": number, **row} for number, row in enumerate(rows, 1)])


def test_texts_find_what_was_meant(shop):
    stored = [name.strip() for line in NAMES.strip().splitlines() for name in line.split("|")]
    add(shop, "/things", [{"name": name} for name in stored])
    for text, expected in FOUND.items():
        answer = search(shop, "/things", text)
        assert (names(answer) if answer["matched"] == "all" else []) == expected, text
    for text, expected in MARKED.items():
        [marked] = search(shop, "/things", text, _highlight="true")["data"][0]["_highlight"]["name"]
        assert marked.replace("</mark> <mark>", " ") == expected.replace("</mark> <mark>", " ")
    assert names(shop.get("/things", {"q": "“lorem ipsum”"}).json) == ["lorem ipsum"]
    question = search(shop, "/things", "北京大学的图书馆在哪里")
    assert (question["matched"], names(question)) == ("some", ["北京大学图书馆"])

    paragraph = " ".join(f"{name} word{number}" for number, name in enumerate(stored * 4))
    long = ["東" * 4000, "a" * 4000, "é-" * 2000, '"' + "é " * 2000 + '"', "𐐀" * 127, "𐐀ж" * 20]
    for text in ("", "  ", "?!", '"', '""', "\x00", "\\", "the of", "*", paragraph, *long):
        answer = search(shop, "/things", text, _highlight="true", _facets="name")
        assert answer["matched"] in ("all", "some")
        search(shop, "/products", text)
    assert search(shop, "/things", "?!")["total"] == len(stored)
    refused = shop.get("/things", {"_search": "a" * 4097}, status=400).json
    assert "search.max_query_length" in refused["message"]


def test_kinds_of_match_rank_in_order_whatever_rank_by_says(shop):
    in_order = ["big lámps", "big lamps", "big lamp", "big lights", "big lam ps", "big lampshade"]
    in_order.append("big lamsp")
    add(shop, "/products", [{"name": name, "sales": 9**n} for n, name in enumerate(in_order)])
    assert names(search(shop, "/products", "lámps")) == in_order
    assert names(search(shop, "/products", "lamps"))[:2] == ["big lamps", "big lámps"]
    assert names(search(shop, "/products", "big")) == in_order[::-1]
    assert names(search(shop, "/products", "")) == in_order[::-1]


def test_languages_weights_html_and_synonyms(shop):
    rows = [
        {"name": "cup", "details": "<strong>tea</strong><p>green</p><!-- kettle -->", "sales": 9},
        {"name": "green tea", "details": "<b>chimi</b>changas &amp; caf&eacute;", "sales": 1},
        {"name": "Televisions of New York", "details": "It was running", "russian": "красная ёлка"},
        {"name": "TV", "details": "<a title='a > b'>the wall</a><script>stand()</script>"},
    ]
    add(shop, "/products", rows)
    cup, tea, televisions, tv = (row["name"] for row in rows)
    expected = {
        "tea": [tea, cup],
        "chimichangas cafe": [tea],
        "runs": [televisions],
        "красный ёлки": [televisions],
        "tv": [tv, televisions],
        "television": [televisions, tv],
        "nyc tvs": [televisions],
        **{text: [] for text in ("strong", "kettle", "stand", "title", "amp", "eacute")},
    }
    for text, found in expected.items():
        assert names(search(shop, "/products", text)) == found, text
    assert names(search(shop, "/products", "tea", _search_fields="details")) == [cup]
    assert names(search(shop, "/products", "tea", q="cup")) == [cup]
    assert names(search(shop, "/products", "tea", _sort="name")) == [cup, tea]

    question = search(shop, "/products", "why doesn't the tea run?", _highlight="true")
    assert (question["matched"], set(names(question))) == ("some", {cup, tea, televisions})
    marks = {row["name"]: row["_highlight"] for row in question["data"]}
    assert marks[televisions] == {"details": ["It was <mark>running</mark>"]}
    assert marks[cup] == {"details": ["<mark>tea</mark> green"]}
    assert names(search(shop, "/products", "the")) == [tv]

    # Filters come first: the one row with both words is not among these.
    narrowed = search(shop, "/products", "tea cup", sales__lt=5)
    assert (narrowed["matched"], names(narrowed)) == ("some", [tea])
    assert search(shop, "/products", "tea cup", sales__lt=5, _count="")["data"] == 1
    spec = {"_aggs.top.max.field": "sales"}
    assert search(shop, "/products", "tea cup", sales__lt=5, **spec)["top"]["value"] == 1
    assert "matched" not in shop.get("/products?q=tea").json


def test_where_it_is_refused(shop):
    add(shop, "/things", [{"name": "lamp"}])
    for method in ("DELETE", "PATCH"):
        body = b'{"name": "x"}' if method == "PATCH" else b""
        for query in ("_search=lamp", "_search=", "_search=lamp&id=1"):
            refused = shop.request(
                f"/things?{query}",
                method=method,
                body=body,
                content_type="application/json",
                status=400,
            )
            assert refused.json["errors"][0]["name"] == "_search"
    assert names(shop.get("/things").json) == ["lamp"]
    for name in ("_search", "_facets"):
        assert "needs a search index" in shop.get(f"/notes?{name}=name", status=400).json["message"]


def test_a_model_with_many_fields_stays_within_a_servers_limit(eng, make_api):
    fields = {f"f{number}": eng.StringField() for number in range(50)}
    fields["id"] = eng.IntegerField(primary_key=True)
    model = type(eng.ESBaseDocument)("Form", (eng.ESBaseDocument,), fields)
    api = make_api({"form/forms": model}, **{"search.language": "french"})
    add(api, "/forms", [{"f0": "grandes maisons", "f49": "jardins"}])
    for text in ("miasons jard", "grande maison jardin"):
        answer = search(api, "/forms", text, _facets="f0")
        assert (answer["matched"], answer["total"]) == ("all", 1), text
    for word in ("écoles-élémentaires", "東京都庁舎", '"é è à"'):
        for count in (1, 2, 3, 200):
            assert search(api, "/forms", f"{word} " * count)["total"] == 0


def test_an_export_has_each_match_once(shop):
    add(shop, "/things", [{"name": f"lamp {number}"} for number in range(5)] + [{"name": "rug"}])
    shop.nefertari.parser.max_limit = 2
    lines = shop.get("/things?_search=lamp+zzz&_facets=name&_format=csv&_fields=name").text
    assert [line.split(",")[0] for line in lines.split("\n")[1:-1]] == [
        f"lamp {n}" for n in range(5)
    ]
