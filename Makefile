# Every target sets up what it needs in .venv. Only Python 3.10 or newer is assumed.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

# The suites that cover most for their time. An empty variable leaves that server out.
FAST := tests/api tests/query tests/services tests/contract tests/test_errors.py \
	tests/test_reference.py $(patsubst %,tests/auth/test_%.py,logins acls privacy row_rules)
NO_SERVERS := CI= NEFERTARI_TEST_POSTGRES= NEFERTARI_TEST_MONGODB= NEFERTARI_TEST_ELASTICSEARCH= NEFERTARI_TEST_S3=
# The tests only read their API definitions. They cannot be in `dev`: their dependencies conflict.
ELASTIC := elasticsearch8==8.19.3 elasticsearch9==9.5.1
# Written for 0.7, which they would bring along. Without a C compiler for cryptacular, tests skip them.
DEPENDANTS := ramses==0.5.3 nefertari-guards==0.2.0 cryptacular==1.4.1 pbkdf2
# A test compiles a generated client. Without npm it is skipped.
TYPESCRIPT := openapi-fetch@0.17.0 openapi-typescript@7.13.0 typescript@5.9.3

.PHONY: test test-fast lint run servers servers-stop chaos bench

# Three workers even on two cores, since many tests wait for a server or a time-out.
test: $(READY)
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

test-fast: $(READY)
	$(NO_SERVERS) $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -rfE $(FAST) $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

run: $(READY)
	$(BIN)/python examples/cities/load.py
	$(BIN)/pserve examples/cities/local.ini

servers: $(READY)
	$(BIN)/python -m tools.servers start

servers-stop:
	$(PYTHON) -m tools.servers stop

chaos: servers
	$(BIN)/pytest tests/chaos/slow
	$(BIN)/python -m tests.chaos $(ARGS)
	NEFERTARI_ALL_CHANGES=1 $(BIN)/pytest tests/migrations

bench: servers
	$(BIN)/pip install --quiet --editable '.[bench]' --config-settings editable_mode=compat
	$(BIN)/python -m benchmarks $(ARGS)

$(READY): pyproject.toml Makefile
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]' --config-settings editable_mode=compat
	$(BIN)/pip install --quiet --upgrade --no-deps --no-compile --target .venv/elastic-clients $(ELASTIC)
	-$(BIN)/pip install --quiet --upgrade --no-deps --no-compile --target .venv/dependants $(DEPENDANTS)
	! command -v npm >/dev/null || npm install --silent --no-audit --prefix .venv/typescript $(TYPESCRIPT)
	touch $@
