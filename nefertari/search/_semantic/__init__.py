"""Search by meaning. Only an app with `_semantic_fields` imports it.

A row's text has an id: a hash of the embedding model and the text. The database keeps a vector for
each id. The indexer puts into each document its text's id, with the vector if there is one, and
else with a mark (`_columns`). So a document never has the vector of another text, and the index
itself is the list of work that `_embedder` does in the background.

A read first finds the nearest permitted rows (`_neighbours`), which then are part of its condition.
`_fusion` orders them together with the keyword matches.
"""
