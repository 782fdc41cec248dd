"""The document's `components` section. It holds only what something refers to."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable
from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]

_LOCAL = "#/$defs/"


def plain_name(text: str) -> str:
    """The text in the characters that a component's name may have."""
    return re.sub(r"[^A-Za-z0-9._-]", lambda found: f"u{ord(found[0]):04x}", text)


class Components:
    """Registers components under unique names, and hands out references to them."""

    def __init__(self, model_names: Collection[str]) -> None:
        self.sections: dict[str, Json] = defaultdict(dict)
        self._model_names = model_names
        self._names: dict[tuple[str, Hashable], str] = {}

    def ref(self, section: str, name: str, build: Callable[[], Json], key: Hashable = None) -> Json:
        """A reference to the part, which is built once. `key` tells apart parts of one name."""
        identity = (section, (name, key))
        if identity not in self._names:
            free = self._names[identity] = self._free(section, name, is_model=key == "model")
            self.sections[section][free] = {}  # taken already, since a part may refer to itself
            self.sections[section][free] = build()
        return {"$ref": f"#/components/{section}/{self._names[identity]}"}

    def schema(self, name: str, build: Callable[[], Json], key: Hashable = None) -> Json:
        return self.ref("schemas", name, build, key)

    def _free(self, section: str, wanted: str, is_model: bool) -> str:
        kept = () if is_model or section != "schemas" else self._model_names
        name, number = plain_name(wanted), 1
        while name in self.sections[section] or name in kept:
            number += 1
            name = f"{plain_name(wanted)}{number}"
        return name

    def hoist(self, schema: Json) -> Json:
        """The schema with its `$defs` among the components, where a document's references point."""
        definitions = schema.get("$defs", {})
        origin = repr(definitions)

        def moved(value: Any) -> Any:
            if isinstance(value, str) and value.startswith(_LOCAL):
                if (name := value.removeprefix(_LOCAL)) in definitions:
                    return self.schema(name, lambda: moved(definitions[name]), origin)["$ref"]
            elif isinstance(value, dict):
                return {key: moved(item) for key, item in value.items()}
            elif isinstance(value, list):
                return [*map(moved, value)]
            return value

        return {key: moved(value) for key, value in schema.items() if key != "$defs"}

    def resolved(self, schema: Json) -> Json:
        """What a reference points at, with the keywords beside it."""
        if "$ref" not in schema:
            return schema
        section, name = schema["$ref"].split("/")[-2:]
        beside = {key: value for key, value in schema.items() if key != "$ref"}
        return {**self.sections[section][name], **beside}
