"""A cheap embedding function, and the oracle's search by meaning. Both are plain Python."""

import functools
import math
import os
import random
import re
import threading
import urllib.request

import pytest

_DIMENSIONS = 24
#: Words that mean another word, which no keyword search can know.
_SAME = {"automobile": "car", "puppy": "dog", "hound": "dog", "sofa": "couch"}


@functools.cache
def _direction(word):
    rng = random.Random(_SAME.get(word, word))
    return [rng.gauss(0, 1) for _ in range(_DIMENSIONS)]


def vector(text):
    """The sum of a direction for each word. A text without letters or digits gives zeros."""
    words = re.findall(r"\w+", text.lower())
    return [sum(_direction(word)[axis] for word in words) for axis in range(_DIMENSIONS)]


def embed(texts):
    return [vector(text) for text in texts]


class Controlled:
    """`embed`, which a test can watch, break, or hold up in the background."""

    def __init__(self, version="1"):
        self.version = version
        #: What it has embedded for rows, as opposed to queries.
        self.rows = []
        self.is_open = threading.Event()
        self.is_open.set()
        self.refuses = lambda text: False

    def __call__(self, texts):
        is_background = threading.current_thread().name == "nefertari-embedder"
        if is_background:
            assert self.is_open.wait(60)
        if any(map(self.refuses, texts)):
            raise RuntimeError("out of order")
        self.rows += texts if is_background else []
        return embed(texts)


def similarity(one, other):
    left, right = vector(one), vector(other)
    dot = sum(a * b for a, b in zip(left, right, strict=True))
    return dot / math.hypot(*left) / math.hypot(*right)


def nearest(typed, texts, limit):
    """The keys of the nearest of these texts, given by key."""
    scores = {key: round(similarity(typed, text), 5) for key, text in texts.items() if text}
    return sorted(scores, key=lambda key: (-scores[key], key))[:limit]


def fused(by_keyword, by_meaning, limit, exact=()):
    """The order of a hybrid search, as the manual has it."""
    scores = dict.fromkeys([*by_keyword[:limit], *by_meaning], 0)
    for ranking in (by_keyword[:limit], by_meaning):
        for rank, key in enumerate(ranking, 1):
            scores[key] += 1 / (60 + rank)
    best = sorted(scores, key=lambda key: -round(scores[key], 12))
    return list(dict.fromkeys([*exact, *best, *by_keyword]))


def embedded(api):
    """Whether every row can be found by its meaning."""
    return api.get("/_health", expect_errors=True).json.get("embeddings_pending") == 0


def require_vector_search(index):
    """Skip the test on an OpenSearch without the k-NN plugin, as the tests' version 3 is."""
    if url := index.settings.get("elasticsearch.hosts"):
        with urllib.request.urlopen(f"{url}/_cat/plugins", timeout=30) as response:
            plugins = response.read().lower()
        if b"opensearch" in plugins and b"knn" not in plugins:
            if os.environ.get("CI") and os.environ.get("NEFERTARI_OPENSEARCH") != "3":
                pytest.fail("the search server has no k-NN plugin")
            pytest.skip("the search server has no k-NN plugin")
