PYTHON ?= python3
BIN := .venv/bin
# Marks an installation that is as new as the files that describe it.
RUNTIME := .venv/installed-runtime
DEVELOPMENT := .venv/installed-development
LOWEST := .venv/lowest
# Bytecode makes every later start three times quicker.
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python \
	--constraint requirements.lock

.PHONY: install demo quick test lint lock lowest

install: $(RUNTIME)

demo: $(RUNTIME)
	$(BIN)/pcsindy demo --workspace demo-workspace

quick: $(DEVELOPMENT)
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadfile -m 'not slow'

test: $(DEVELOPMENT)
	@# Many tests start the command, which would compile itself each time if bytecode is not kept.
	$(BIN)/python -m compileall -q data_contracts flows pcsindy pcsindy_core
	@# In the order of collection, the long tests of whole runs come before the short ones.
	@# Those also wait for servers, so three processes keep two cores busy.
	$(BIN)/pytest --quiet --numprocesses 3 --dist loadfile --no-loadscope-reorder

lint: $(DEVELOPMENT)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Keeps the present pins where it can; add UPGRADE=--upgrade to move them all.
lock: $(BIN)/uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet $(UPGRADE) --output-file requirements.lock

# Checks the lower bounds in pyproject.toml: runs the demo on the lowest version of each.
lowest: $(BIN)/uv
	rm -rf $(LOWEST)
	$(BIN)/uv venv --quiet --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct \
		--requirements pyproject.toml --extra s3 --extra http --extra postgres .
	cd $(LOWEST) && bin/pcsindy demo --workspace workspace 2>stderr || { cat stderr; false; }
	@# A run only warns when MLflow or the report fails.
	! grep '^warning:' $(LOWEST)/stderr

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pcsindy needs Python 3.11 or later; name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint requirements.lock uv

$(RUNTIME): pyproject.toml requirements.lock | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

$(DEVELOPMENT): pyproject.toml requirements.lock | $(BIN)/uv
	$(INSTALL) --editable '.[dev]'
	touch $@ $(RUNTIME)
