"""The search index: its contract, its two back ends, and the indexer that keeps it up to date.

Terms used in this package:

- row: a row of the database. Serialized, it is the `source` of its index document.
- index document: one row's source, and its values in the index's columns.
- generation: one build of a model's index. A rebuild fills a new one, then promotes it.
- lowering: translating a query from field names and Python values to columns and encoded values.
- parked row: one that cannot be indexed, kept in a dead-letter list with the reason.

A read enters at `_service`, gets a generation from `_snapshot`, and runs in `_page_query` or
`_aggregations`. A write arrives through the outbox: `_indexer_thread` runs `_indexer`, which loads
`_rows`. `_runtime` wires one process's parts together.
"""
