"""The project's folder of Alembic scripts."""

import json
import re
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa
from alembic.autogenerate import render_python_code
from alembic.operations.ops import UpgradeOps
from alembic.runtime.migration import MigrationContext
from alembic.script import Script, ScriptDirectory
from pyramid.exceptions import ConfigurationError

from nefertari_sqla._catalog import catalog
from nefertari_sqla._differences import fingerprint
from nefertari_sqla._errors import first_line
from nefertari_sqla._kinds import FileType
from nefertari_sqla._migrations._plan import MigrationPlan
from nefertari_sqla._places import GeoPointType

_TEMPLATE = """\
{comments}
{imports}

revision = "{revision}"
down_revision = {down_revision!r}
# A database that began with these tables needs no script up to this one.
tables = {tables!r}


def upgrade():
{body}
"""


def _render_type(what: str, item: Any, context: Any) -> str | Literal[False]:
    """The types whose `repr` loses an option, or would not run."""
    if isinstance(item, sa.Interval) and not item.native:
        return "sa.Interval(native=False)"
    if isinstance(item, FileType | GeoPointType):
        return f"{type(item).__name__}()"
    return "sa.PickleType()" if isinstance(item, sa.PickleType) else False


class NewScript(NamedTuple):
    """A generated script that is not on disk yet."""

    path: Path
    text: str

    def upgrade(self) -> None:
        """Run the very text that other databases will get."""
        namespace: dict[str, Any] = {}
        exec(compile(self.text, self.path, "exec"), namespace)
        namespace["upgrade"]()


class Scripts:
    """The scripts of one folder, in order."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._load()

    def _load(self) -> None:
        #: Oldest first.
        self._all: list[Script] = []
        if not self._folder.exists():
            return
        try:
            with warnings.catch_warnings():
                # Alembic only warns of a revision that is missing or used twice.
                warnings.filterwarnings("error", "Revision ")
                self.directory = ScriptDirectory(
                    str(self._folder), version_locations=[str(self._folder)]
                )
                heads = self.directory.get_heads()
                self._all = list(self.directory.walk_revisions())[::-1]
        except Exception as error:  # a script is the user's code
            raise ConfigurationError(
                f"Cannot load the scripts in {self._folder}: {first_line(error)}"
            ) from error
        if len(heads) > 1:
            names = sorted(Path(s.path).name for s in self._all if s.revision in heads)
            raise ConfigurationError(
                f"{' and '.join(names)} both come last in {self._folder}: "
                "set the down_revision of one to the revision of the other"
            )

    @property
    def head(self) -> str | None:
        return self._all[-1].revision if self._all else None

    def after(self, revision: str | None) -> list[Script]:
        revisions = [None, *(script.revision for script in self._all)]
        if revision not in revisions:
            raise ConfigurationError(
                f"The database is at revision {revision}, which no script in {self._folder} has: "
                "update the project, or name its scripts with --folder"
            )
        return self._all[revisions.index(revision) :]

    def leading_to(self, first_tables: str | None) -> str | None:
        """The last revision that was already in the models from which a database was made."""
        first = json.loads(first_tables or "{}")
        for script in reversed(self._all):
            tables = getattr(script.module, "tables", None)
            if tables and tables.items() <= first.items():
                return script.revision
        return None

    def compose(self, plan: MigrationPlan) -> NewScript:
        # Only PostgreSQL's context can write an array's type.
        context = MigrationContext.configure(dialect_name="postgresql")
        code = render_python_code(
            UpgradeOps(plan.operations), render_item=_render_type, migration_context=context
        )
        lines = [line for line in code.splitlines() if not line.lstrip().startswith("# ###")]
        body = "\n".join(lines)
        imports = ["import sqlalchemy as sa"] * ("sa." in body) + ["from alembic import op"]
        imports += ["from sqlalchemy.dialects import postgresql"] * ("postgresql." in body)
        for name in ("FileType", "GeoPointType"):
            imports += [f"from nefertari_sqla.fields import {name}"] * (f"{name}(" in body)
        tables = {str(name): fingerprint(table) for name, table in catalog.managed_tables.items()}
        text = _TEMPLATE.format(
            comments="".join(f"# {line}\n" for line in plan.lines),
            imports="\n".join(imports),
            revision=uuid.uuid4().hex[:12],
            down_revision=self.head,
            # A script that only changes rows is needed whatever the tables began as.
            tables=dict(sorted(tables.items())) if plan.operations else {},
            body=body,
        )
        words = re.findall(r"[a-z0-9]+", (plan.lines or ["change rows"])[0].lower())
        name = f"{len(self._all) + 1:04}_{'_'.join(words)[:60]}.py"
        return NewScript(self._folder / name, text.lstrip())

    @contextmanager
    def adding(self, script: NewScript | None) -> Iterator[None]:
        """Write the script, and keep it only if the block succeeds."""
        if script is None:
            yield
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with script.path.open("x", encoding="utf-8") as file:
                file.write(script.text)
        except OSError as error:
            raise ConfigurationError(f"Cannot write {script.path}: {error.strerror}") from None
        try:
            self._load()
            yield
        except BaseException:
            script.path.unlink()
            raise
