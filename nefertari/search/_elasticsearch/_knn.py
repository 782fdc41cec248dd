"""Vector search on a server, which Elasticsearch and OpenSearch spell differently."""

import re

import numpy as np
import orjson

from nefertari.search._contract import SIMILARITY_DECIMALS, VectorHit
from nefertari.search._elasticsearch._connection import Connection
from nefertari.search._elasticsearch._documents import KEY, OWN, field_of
from nefertari.search._elasticsearch._dsl import Clause
from nefertari.search._elasticsearch._paging import Json, hits_of
from nefertari.search._layout_values import TEXT_ID

VECTOR = "vector"
#: The field types of Elasticsearch and of OpenSearch. A generation's `_meta` names its own.
DENSE_VECTOR, KNN_VECTOR = "dense_vector", "knn_vector"
#: The parts of an answer that `neighbours` reads.
WANTED = "hits.hits.fields,hits.hits._score"

_GRAPH = {"m": 16, "ef_construction": 128}
#: Each shard considers this many times the wanted rows, within these bounds.
_CANDIDATE_FACTOR, _FEWEST_CANDIDATES, _MOST_CANDIDATES = 4, 400, 10_000


def vector_type(connection: Connection) -> str:
    """The server's field type for vectors, or "" if it is too old to filter a k-NN search."""
    version = connection.request("GET", "/").get("version", {})
    number = tuple(map(int, re.findall("[0-9]+", version.get("number", ""))[:3]))
    if version.get("distribution") == "opensearch":
        return KNN_VECTOR if number >= (2, 4) else ""
    if number == (7, 10, 2):  # what OpenSearch says when it is set to pass for Elasticsearch
        return KNN_VECTOR
    return DENSE_VECTOR if number >= (8, 4) else ""


def as_json(vector: bytes) -> orjson.Fragment:
    """With the digits of a float32, which are half as many as Python would write."""
    numbers = np.frombuffer(vector, "<f4")
    return orjson.Fragment(orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY))


def mapping(field_type: str, vector: bytes) -> Json:
    """The mapping for vectors like this one. It is added late: only a vector shows their size."""
    dimensions = len(vector) // 4
    if field_type == KNN_VECTOR:
        # Lucene's is the engine that filters during the search, and needs no native library.
        method = {"name": "hnsw", "engine": "lucene", "space_type": "cosinesimil"}
        field = {"dimension": dimensions, "method": {**method, "parameters": _GRAPH}}
    else:
        # Left to itself, a recent server would quantize the vectors.
        options = {"type": "hnsw", **_GRAPH}
        field = {
            "dims": dimensions,
            "index": True,
            "similarity": "cosine",
            "index_options": options,
        }
    return {"properties": {OWN: {"properties": {VECTOR: {"type": field_type, **field}}}}}


def search(field_type: str, permitted: Clause, vector: bytes, limit: int) -> Json:
    """A search's body. The filter is inside `knn`, since one outside is applied afterwards."""
    candidates = min(max(_CANDIDATE_FACTOR * limit, _FEWEST_CANDIDATES), _MOST_CANDIDATES)
    body: Json = {
        "size": limit,
        "track_total_hits": False,
        "stored_fields": "_none_",
        "docvalue_fields": [{"field": KEY}, {"field": field_of(TEXT_ID)}],
    }
    if field_type == KNN_VECTOR:
        knn = {"vector": as_json(vector), "k": candidates, "filter": permitted}
        return {**body, "query": {"knn": {field_of(VECTOR): knn}}}
    knn = {"field": field_of(VECTOR), "query_vector": as_json(vector), "filter": permitted}
    return {**body, "knn": {**knn, "k": limit, "num_candidates": candidates}}


def neighbours(answer: Json) -> list[VectorHit]:
    """Both servers score a cosine as (1 + cosine) / 2."""
    return [
        VectorHit(
            hit["fields"][KEY][0],
            hit["fields"][field_of(TEXT_ID)][0],
            round(2 * hit["_score"] - 1, SIMILARITY_DECIMALS),
        )
        for hit in hits_of(answer)
    ]
