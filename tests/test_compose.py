"""docker-compose.yml, checked without a Docker engine."""

import subprocess
import sys
from pathlib import Path

import pytest
from ruamel.yaml import YAML

ROOT = Path(__file__).parents[1]
COMPOSE_FILE = ROOT / "docker-compose.yml"
COMPOSE = YAML(typ="safe").load(COMPOSE_FILE)
SERVICES = COMPOSE["services"]

each_service = pytest.mark.parametrize("service", SERVICES.values(), ids=list(SERVICES))


def check_schema(path):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema=vendor.compose-spec"]
    return subprocess.run([*command, path], capture_output=True, text=True)


def host_address(name):
    (mapping,) = SERVICES[name]["ports"]
    return mapping.rpartition(":")[0]


def test_file_meets_the_compose_schema():
    result = check_schema(COMPOSE_FILE)
    assert result.returncode == 0, result.stdout + result.stderr


def test_schema_check_notices_a_misspelt_key(tmp_path):
    broken = tmp_path / "docker-compose.yml"
    broken.write_text(COMPOSE_FILE.read_text().replace("healthcheck:", "healthchek:"))
    result = check_schema(broken)
    assert result.returncode == 1
    assert "healthchek" in result.stdout


@each_service
def test_ports_are_on_loopback_only(service):
    assert {mapping.split(":")[0] for mapping in service["ports"]} == {"127.0.0.1"}
    assert "network_mode" not in service


@each_service
def test_has_a_health_check(service):
    assert service["healthcheck"]["test"][0] == "CMD"
    assert not service["healthcheck"].get("disable")


@each_service
def test_data_is_in_declared_volumes(service):
    assert service["volumes"]
    assert {mount.split(":")[0] for mount in service["volumes"]} <= set(COMPOSE["volumes"])


def test_replica_set_member_has_one_address_inside_and_outside_the_container():
    mongodb = SERVICES["mongodb"]
    assert mongodb["ports"] == ["127.0.0.1:27017:27017"]
    assert f'host: "{host_address("mongodb")}"' in mongodb["healthcheck"]["test"][-1]


def test_docs_give_the_matching_settings():
    login = "{POSTGRES_USER}:{POSTGRES_PASSWORD}".format(**SERVICES["postgres"]["environment"])
    database = SERVICES["postgres"]["environment"]["POSTGRES_DB"]
    command = SERVICES["mongodb"]["command"]
    replica_set = command[command.index("--replSet") + 1]
    settings = {
        f"sqlalchemy.url = postgresql+psycopg2://{login}@{host_address('postgres')}/{database}",
        f"mongodb.url = mongodb://{host_address('mongodb')}/nefertari?replicaSet={replica_set}",
        f"elasticsearch.hosts = http://{host_address('elasticsearch')}",
    }
    assert settings <= set((ROOT / "docs/projects.md").read_text().splitlines())
