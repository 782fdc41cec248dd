"""Elasticsearch's aggregations, computed from the index contract's `AggregationSpec`s."""

from nefertari.search._aggregations._request import (
    Aggregations,
    parse_aggregations,
    run_aggregations,
)

__all__ = ["Aggregations", "parse_aggregations", "run_aggregations"]
