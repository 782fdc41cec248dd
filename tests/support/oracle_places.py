"""The oracle and the scenarios, with a point `spot` in `things` and `plains`."""

import math
from decimal import Decimal

from tests.support.oracle import Oracle, Refused
from tests.support.scenarios import Scenario

#: With both poles, both sides of the date line, antipodes, and points equally far from others.
SPOTS = (
    (48.85, 2.35), (48.850001, 2.35), (48.86, 2.29), (-48.85, -177.65), (51.5, -0.12), (0.0, 0.0),
    (0.0, 1.0), (0.0, -1.0), (1.0, 0.0), (0.0, 180.0), (0.0, -180.0), (-17.0, 179.9),
    (-17.0, -179.9), (90.0, 0.0), (90.0, 120.0), (89.9, -100.0), (89.9, 80.0), (-90.0, 180.0),
)  # fmt: skip
RADII = {"": math.inf, ",0": 0, ",0.111m": 0.111, ",30km": 3e4, ",400km": 4e5, ",12000km": 12e6}


def haversine(one, other):
    """Metres, to the millimetre."""
    (lat1, lon1), (lat2, lon2) = ([math.radians(part) for part in p] for p in (one, other))
    across = math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    half = min(math.sin((lat2 - lat1) / 2) ** 2 + across, 1)
    return round(2 * 6371008.8 * math.asin(math.sqrt(half)), 3)


def is_within(point, south, west, north, east):
    lat, lon = point
    return south <= lat <= north and (
        west <= lon <= east if west <= east else not east < lon < west
    )


class PlaceOracle(Oracle):
    def _checked(self, collection, body):
        values = super()._checked(collection, {n: v for n, v in body.items() if n != "spot"})
        if "spot" in body:
            values["spot"] = body["spot"] and {n: Decimal(str(v)) for n, v in body["spot"].items()}
        return values

    def _blank(self, collection):
        return super()._blank(collection) | ({} if collection == "owners" else {"spot": None})

    def _type(self, collection, name):
        is_ours = name in ("spot", "_distance") and collection != "owners"
        return "point" if is_ours else super()._type(collection, name)

    def values(self, row, name):
        if name == "_distance":
            return [haversine(self._origin, *self.values(row, "spot"))]
        if name == "spot":
            return [(float(row[name]["lat"]), float(row[name]["lon"]))] if row[name] else []
        return super().values(row, name)

    def _filter(self, collection, parameter, given, params):
        name, _, suffix = parameter.partition("__")
        if suffix not in ("near", "within"):
            return super()._filter(collection, parameter, given, params)
        parts = given.split(",")
        if abs(float(parts[0])) > 90:
            raise Refused(400)
        if suffix == "within":
            box = [*map(float, parts)]
            return lambda row: any(is_within(point, *box) for point in self.values(row, name))
        origin, radius = (float(parts[0]), float(parts[1])), RADII[",".join(["", *parts[2:]])]
        self._origin = origin
        return lambda row: any(haversine(origin, p) <= radius for p in self.values(row, name))


class PlaceScenario(Scenario):
    def spot(self):
        point = dict(zip(("lat", "lon"), self.choice(SPOTS), strict=True))
        return {"spot": None if self.chance(0.15) else point}

    def row(self, key):
        return super().row(key) | self.spot()

    def change(self):
        return super().change() | (self.spot() if self.chance(0.3) else {})

    def read(self):
        return self._placed(super().read())

    def write(self):
        request = super().write()
        return self._placed(request) if request.params else request

    def _placed(self, request):
        if request.key is not None or self.chance(0.7):
            return request
        name = "spot"
        if request.collection == "owners":
            name = f"{self.choice(('things', 'plains'))}.spot"
        (lat, lon), (other_lat, other_lon) = self.choices(SPOTS, k=2)
        if self.chance(0.1):
            added = self.choice(({"_missing_": name}, {f"{name}__near": "91,0"}))
        elif self.chance(0.25):
            box = (min(lat, other_lat), lon, max(lat, other_lat), other_lon)
            added = {f"{name}__within": ",".join(map(str, box))}
        else:
            added = {f"{name}__near": f"{lat},{lon}{self.choice([*RADII, '', ''])}"}
            if name == "spot" and "_sort" in request.params:
                keys = request.params["_sort"].split(",")
                keys.insert(self.choice((0, 0, 1)), self.choice(("_distance", "-_distance")))
                added["_sort"] = ",".join(keys)
        return request._replace(params=request.params | added)
