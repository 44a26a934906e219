PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test quick lint bench cluster install deb pins

demo: install
	$(BIN)/tarry demo $(ARGS)

# Most of the suite waits on servers, so it gains from more workers than cores.
# Tests start hundreds of daemons. Under PYTHONDONTWRITEBYTECODE, each would compile the source.
test: .venv/has-test
	$(BIN)/python -m compileall -q daemon
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

# The tests of the core, the config, the engine and the trace readers, except the slowest two files.
# None of them needs a server.
quick: .venv/has-test
	$(BIN)/pytest -n auto --dist worksteal tests/config tests/core tests/engine tests/traces \
		--ignore tests/core/test_workloads.py --ignore tests/core/policies/test_adaptive_held.py $(ARGS)

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-test
	$(BIN)/python -m benchmarks.needs
	$(BIN)/python -m benchmarks.versus_nodered $(ARGS)
	$(BIN)/python -m benchmarks.window $(ARGS)
	$(BIN)/python -m benchmarks.scrape $(ARGS)
	$(BIN)/python -m benchmarks.scale --only "100,000 keys" $(ARGS)

cluster: install
	$(BIN)/python -m deploy.cluster

install: .venv/has-tarry

# A Debian package for this machine's distribution and architecture, in this folder or in DEB_DIR.
deb:
	@deploy/debian/build $(DEB_DIR)

# The versions that the package and the image install. This needs uv. It keeps the versions that
# still satisfy pyproject.toml; `make pins ARGS=--upgrade` moves them all to the newest.
pins:
	uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-annotate \
		--custom-compile-command "make pins" --output-file deploy/requirements.txt $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Tarry needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/has-tarry: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@ .venv/has-tarry
