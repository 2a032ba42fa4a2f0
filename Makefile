# Each target installs what it needs, and says so first: system packages with apt, and Python
# packages into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-citus quick lint bench soak system tools

demo: .venv/.demo-installed
	$(BIN)/srml-pg demo

test: lint tools
	$(BIN)/pytest -n 2

# For use between commits: the language and documents whole, and the everyday paths on a server.
QUICK := test_layers.py xml xsd expressions rules engine documents plan rows \
	triggers/test_corrections.py triggers/test_errors.py triggers/test_events.py \
	manual/test_manual_pages.py
quick: lint
	$(BIN)/pytest -n 2 --form extension $(addprefix tests/,$(QUICK))

# Needs a PostgreSQL that has Citus: the installed one, or that in the directory CITUS_BIN.
test-citus: .venv/.dev-installed
	$(BIN)/pytest -p tests.citus.plugin --form compiled --site citus_remote tests/citus tests/triggers
	$(BIN)/pytest -p tests.citus.plugin --form compiled --site citus_local tests/triggers

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev-installed
	$(BIN)/python -m benchmarks

# Random rules and racing writers against plain SQL. For more: python -m tests.soak --help
SOAK ?= --transactions 1000000 --jobs 3
soak: .venv/.dev-installed
	$(BIN)/python -m tests.soak $(SOAK)

system:
	@PYTHON="$(PYTHON)" sh .ci/system-packages

tools:
	@PYTHON="$(PYTHON)" sh .ci/system-packages --tools

$(BIN)/pip: | system
	$(PYTHON) -m venv .venv

.venv/.demo-installed: pyproject.toml | $(BIN)/pip system
	@echo "Installing srml-pg, lxml, psycopg and rich into .venv"
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.dev-installed: pyproject.toml | $(BIN)/pip system
	@echo "Installing srml-pg and its development tools (see pyproject.toml) into .venv"
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@
