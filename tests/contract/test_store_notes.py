"""Compare-and-swap on notes."""

from concurrent.futures import ThreadPoolExecutor


def test_of_several_replacements_of_one_value_exactly_one_wins(store):
    notes = store().notes
    assert not notes.replace("name", "", "new")
    assert notes.get("name") is None
    notes.put("name", "$old")
    with ThreadPoolExecutor(4) as pool:
        won = list(pool.map(lambda n: notes.replace("name", "$old", f"${n}"), range(4)))
    assert (sum(won), notes.get("name")) == (1, f"${won.index(True)}")
