import pytest

from tests.migrations.support import MigratedProject


@pytest.fixture
def project(eng, database, tmp_path, apps):
    return MigratedProject(tmp_path, database.settings, apps)
