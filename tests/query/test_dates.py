"""Whole days, time zones and date math, from the index (/books) and the database (/copies)."""

import datetime as dt
import operator
import random
from zoneinfo import ZoneInfo

import pytest

from tests.query.library import add, check, url

BOTH = ("books", "copies")
#: Paris is two hours ahead in July. Its clocks went forward on 29 March, a day of 23 hours.
SEEN = {
    11: "2015-07-06T23:59:59.999Z",
    12: "2015-07-07T00:00:00Z",
    13: "2015-07-07T17:30:00Z",
    14: "2015-07-07T23:59:59.999Z",
    15: "2015-07-08T00:00:00Z",
    16: "2015-03-29T21:59:00Z",
    17: "2015-03-29T22:00:00Z",
}
JULY = "id__gt=10&id__lt=16&"
PARIS = "&_time_zone=Europe/Paris"


@pytest.fixture
def dated(make_library):
    def make(defaults):
        api = make_library(**{"nefertari.defaults": defaults})
        add(api, [{"id": key, "seen": seen, "issued": seen[:10]} for key, seen in SEEN.items()])
        return api

    return make


def test_a_bare_date_is_a_whole_day(dated, eng):
    api = dated("1.1")
    filters = {
        "seen=2015-07-07": [12, 13, 14],
        "seen__exact=2015/7/7": [12, 13, 14],
        JULY + "seen__ne=2015-07-07": [11, 15],
        JULY + "seen__lte=2015-07-07": [11, 12, 13, 14],
        JULY + "seen__lt=2015-07-07": [11],
        "seen__gt=2015-07-07": [15],
        "seen__gte=2015-07-07": [12, 13, 14, 15],
        "seen__in=2015-07-06,2015-07-07T17:30:00Z,2015-07-08": [11, 13, 15],
        JULY + "seen__nin=2015-07-06,2015-07-08": [12, 13, 14],
        "seen=2015-07-07T00:00": [12],
        "seen__lte=9999-12-31": sorted(SEEN),
        "seen__gt=9999-12-31": [],
        "seen=2015-02-30": "400 seen",
        "seen=2015-07-07" + PARIS: [11, 12, 13],
        "seen=2015-03-29" + PARIS: [16],
        "seen=2015-07-07T19:30" + PARIS: [13],
        "seen=2015-07-07T17:30Z" + PARIS: [13],
        "seen=2015-07-07&_time_zone=-05:00": [13, 14, 15],
        "issued=2015-07-07" + PARIS: [12, 13, 14],
        "seen=2015-07-07&_time_zone=Mars/Olympus": "400 _time_zone",
        "seen__gte=0001-01-01" + PARIS: "400 seen__gte",
        "seen__lte=9999-12-31&_time_zone=-05:00": sorted(SEEN),
    }
    check(api, filters, BOTH)
    syntax = {
        "q=seen:2015-07-07": [12, 13, 14],
        "q=seen:[2015-07-06 TO 2015-07-07]": [11, 12, 13, 14],
        "q=seen:{2015-07-06 TO 2015-07-08}": [12, 13, 14],
        "seen=>2015-07-07": [15],
        JULY + "seen=<=2015-07-06": [11],
        "seen=2015-07-06 OR 2015-07-08": [11, 15],
        "q=seen:2015-07-08" + PARIS: [14, 15],
    }
    check(api, syntax)
    copy = eng.get_document_cls("Copy")
    assert copy.get_collection(seen=dt.date(2015, 7, 7), _count=True) == 3
    assert copy.get_collection(seen=dt.datetime(2015, 7, 7), _count=True) == 1
    api.delete(url("copies", "seen=2015-07-07" + PARIS))
    check(api, {JULY: [14, 15]}, ["copies"])


def test_date_math_and_midnights_under_the_old_defaults(dated):
    api, now = dated("1.0"), dt.datetime.now(dt.timezone.utc)
    hours = {21: -0.5, 22: -2, 23: -24 * 10, 24: 24 * 3}
    moments = {key: (now + dt.timedelta(hours=n)).isoformat() for key, n in hours.items()}
    add(api, [{"id": key, "seen": at, "issued": at[:10]} for key, at in moments.items()])
    filters = {
        "seen=2015-07-07": [12],
        "seen__gt=2015-07-07": [13, 14, 15, 21, 22, 23, 24],
        "seen__gte=now-1h": [21, 24],
        "seen__gte=now-1w&seen__lt=now": [21, 22],
        "seen__gt=now+2d": [24],
        "seen__gt=now 1d-1500m": [21, 24],
        "issued__gte=now-1M/d&issued__lt=now-5d": [23],
        "seen=2015-07-07T12:00||/d": [12, 13, 14],
        "seen=2015-07-07T17:01Z||/h": [13],
        "seen=2015-07-07T23:45||/h&_time_zone=Asia/Kolkata": [13],
        "seen=2015-05-31||-2M/M": [16, 17],
        "seen=2015-03-23||/w" + PARIS: [16],
        "seen=2015-03-29||+1d" + PARIS: [17],
        "seen=2015-03-29||+23h" + PARIS: [17],
        "issued=2015-07-31||/M": [11, 12, 13, 14, 15],
        "id__lt=10&issued__lte=2015-01-01||/y": [1, 5],
        "seen__gte=now-1x": "400 seen__gte",
        "seen__gte=now-999999999y": "400 seen__gte",
        "seen__gte=now+999999999d": "400 seen__gte",
        "seen__gte=soon||-1d": "400 seen__gte",
        "title__exact=now": [],
    }
    check(api, filters, BOTH)
    check(api, {"q=seen:[now-3h TO now]": [21, 22], "seen=>=now-1h": [21, 24], "q=now": []})


def test_aggregations_read_dates_in_their_zone(dated):
    api = dated("1.1")

    def buckets(kind, filters="", **options):
        given = "&".join(f"_aggs.a.{kind}.{name}={value}" for name, value in options.items())
        found = api.get(url("books", f"_aggs.a.{kind}.field=seen&{given}&{filters}")).json
        return [(b.get("key_as_string", b["key"]), b["doc_count"]) for b in found["a"]["buckets"]]

    day = {"ranges.0.from": "2015-07-08", "ranges.0.to": "2015-07-08||+1d"}
    in_paris = [("2015-07-08T00:00:00+02:00-2015-07-09T00:00:00+02:00", 2)]
    assert buckets("date_range", **day) == [("2015-07-08T00:00:00Z-2015-07-09T00:00:00Z", 1)]
    assert buckets("date_range", time_zone="Europe/Paris", **day) == in_paris
    assert buckets("date_range", PARIS, **day) == in_paris
    assert buckets("date_range", **{"ranges.to": "now-1d/d", "ranges.key": "old"}) == [("old", 7)]

    days = {"calendar_interval": "day", "format": "dd", "time_zone": "America/New_York"}
    bounds = {"extended_bounds.min": "2015-07-06", "extended_bounds.max": "2015-07-08"}
    found = buckets("date_histogram", "seen=2015-07-07", **days, **bounds)
    assert found == [("06", 0), ("07", 3), ("08", 0)]
    found = buckets("date_histogram", "seen=2015-07-07&_time_zone=UTC", **days)
    assert found == [("06", 1), ("07", 2)]


#: Lord Howe's clocks move by half an hour, and São Paulo's moved at midnight.
ZONES = ("UTC", "Europe/Paris", "America/Sao_Paulo", "Australia/Lord_Howe", "Pacific/Kiritimati")
#: The oracle: two local days are in one unit when these agree, and come in the order of these.
UNITS = {
    "": lambda day: day,
    "||/w": lambda day: day.isocalendar()[:2],
    "||/M": lambda day: (day.year, day.month),
    "||/y": lambda day: day.year,
}
COMPARISONS = {"exact": "eq", "ne": "ne", "gt": "gt", "gte": "ge", "lt": "lt", "lte": "le"}


def test_periods_agree_with_the_local_calendar(make_library):
    api, rng = make_library(**{"nefertari.defaults": "1.1"}), random.Random(1)
    changes = [dt.date(2017, *day) for day in ((1, 1), (2, 19), (3, 26), (10, 1), (10, 15))]
    midnights = [dt.datetime.combine(day, dt.time(), dt.timezone.utc) for day in changes]
    seen = {
        key: rng.choice(midnights) + dt.timedelta(minutes=30 * rng.randint(-60, 60))
        for key in range(11, 161)
    }
    add(api, [{"id": key, "seen": at.isoformat()} for key, at in seen.items()])
    cases = {}
    for _ in range(60):
        zone, math, suffix = (rng.choice(list(each)) for each in (ZONES, UNITS, COMPARISONS))
        day = rng.choice(changes) + dt.timedelta(days=rng.randint(-1, 1))
        holds, unit = getattr(operator, COMPARISONS[suffix]), UNITS[math]
        query = f"id__gt=10&_fields=id&_limit=200&seen__{suffix}={day}{math}&_time_zone={zone}"
        cases[query] = [
            key
            for key, at in seen.items()
            if holds(unit(at.astimezone(ZoneInfo(zone)).date()), unit(day))
        ]
    assert sum(0 < len(keys) < len(seen) for keys in cases.values()) > 40
    check(api, cases, BOTH)
