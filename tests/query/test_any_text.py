"""Whatever a client types, the answer is never a 5xx."""

import os

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nefertari.query._analysis import spans, tokens
from nefertari.query._operators import OPERATORS
from tests.query.library import COLUMNS

FIELDS = [*COLUMNS, "id", "sold", "rating", "seen", "opens", "loan", "extras", "author.name"]
PIECES = [
    *'()[]{}"\\*?~^:+-!<>=/&|,. ',
    *(" AND ", " OR ", "NOT ", " TO ", "_exists_:", "_missing_:", "title:", "pages:", "seen:"),
    *("sea", "é", "東", "\u0301", "\u200b", "🙂", "\n", "ß", "true", "null", "_all", "~2", "^0"),
    *("0", "5", "1e400", "1e-400", "9" * 19, "9" * 40, "nan", "inf", "٣", "2015-01-01", "24:00"),
    *("0001-01-01T00:00:00+23:00", "9999-12-31T23:59:59-23:00"),
]
letters = st.characters(exclude_categories=["Cs"], exclude_characters="\0")
texts = st.lists(st.sampled_from(PIECES) | letters, max_size=9).map("".join)
values = texts | st.sampled_from(PIECES)
names = st.one_of(
    st.sampled_from(FIELDS),
    st.builds("{}__{}".format, st.sampled_from(FIELDS), st.sampled_from(sorted(OPERATORS))),
    st.sampled_from(["_sort", "_fields", "_limit", "_start", "_page", "_cursor", "_search_fields"]),
    texts,
)
seeded = settings(
    max_examples=int(os.environ.get("NEFERTARI_EXAMPLES", 80)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


def test_no_text_is_a_server_error(api):
    @seeded
    @given(texts, names, values)
    def ask(text, name, value):
        api.get("/books", {"q": text, "title": text, "_highlight": "true"}, status=200)
        for collection in ("/books", "/copies"):
            api.get(collection, {name: value}, status=[200, 400])

    ask()
    for broken in ("q=%ff", "%ff=1", "q=%ed%a0%80", "q=%00", "=1"):
        api.get(f"/books?{broken}", status=400)


@seeded
@given(texts)
def test_highlights_see_the_words_that_the_index_does(text):
    assert [token for token, _, _ in spans(text)] == tokens(text)
    assert tokens(" ".join(tokens(text))) == tokens(text)
