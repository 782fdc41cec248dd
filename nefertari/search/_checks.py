"""Start-up checks of what a model declares for `_search`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from nefertari._core.defaults import refuse_or_warn
from nefertari.query._languages import check_language
from nefertari.query._search_text import rank_field, synonym_groups
from nefertari.schema import Schema


def check_search_options(schemas: Iterable[Schema], settings: Mapping[str, Any]) -> None:
    """Report an unknown language, or an unusable `_rank_by` or `_synonyms`. Search ignores them."""
    for schema in schemas:
        for problem in _problems(schema):
            refuse_or_warn(settings, f"{schema.name}.{problem}")


def _problems(schema: Schema) -> Iterator[str]:
    for name, field in schema.fields.items():
        try:
            check_language(field.text_options.get("language", ""))
        except ValueError as error:
            yield f"{name}: the language {error}"
    if (rank_by := getattr(schema.model, "_rank_by", None)) and not rank_field(schema):
        yield f"_rank_by must name one of its number or date fields that is not hidden: {rank_by!r}"
    if getattr(schema.model, "_synonyms", None) and not synonym_groups(schema):
        yield '_synonyms must be a list of lists of text, such as [["tv", "television"]]'
