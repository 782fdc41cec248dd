"""The floor of a rebuild: Tantivy alone, given finished documents."""

import multiprocessing
import tempfile
import time
from pathlib import Path

import tantivy
from pyramid.paster import get_appsettings

from benchmarks.apps.nefertari_app import main
from nefertari.search import _rows
from nefertari.search._embedded._fields import DocumentConverter, build_schema, prepare
from nefertari.search._layout import IndexLayout


def seconds_to_feed_tantivy(folder: Path) -> float:
    # In a process of its own, since it holds every document and declares the model.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_feed, (folder,))


def _feed(folder: Path) -> float:
    """Only filling in Tantivy's documents, adding them and committing is timed."""
    app = main({}, **get_appsettings(str(folder / "app.ini"))).registry.nefertari
    layout = IndexLayout.of(app.catalog.schemas["City"])
    finished = [d for batch, _ in _rows.scan(app.store, layout, 5000) for d in batch.documents]
    app.close()
    convert = DocumentConverter(layout.columns.values())
    schema = build_schema(layout.columns.values(), layout.key_column)
    with tempfile.TemporaryDirectory(dir=folder) as path:
        started = time.perf_counter()
        writer = prepare(tantivy.Index(schema, path)).writer(128_000_000, 1)
        for serial, document in enumerate(finished):
            writer.add_document(convert(document, serial))
        writer.commit()
        writer.wait_merging_threads()
        return time.perf_counter() - started
