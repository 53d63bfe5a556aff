PYTHON ?= python3
BIN := .venv/bin
ARGS ?= case=cstr method=dcv

.PHONY: run test test-lowest docs settings format

run: .venv/installed
	$(BIN)/dcv $(ARGS)

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --maxprocesses 4

# The same tests with each dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^]/p; /^cluster/p' pyproject.toml | grep -oE '"[^"]+>=[0-9.]+' \
		| sed -E 's/"//; s/\[.*\]//; s/>=/==/' > build/lowest/constraints.txt
	build/lowest/bin/pip install --quiet -c build/lowest/constraints.txt --editable '.[cluster,dev]'
	build/lowest/bin/pytest -q -n auto --maxprocesses 4

docs: .venv/installed
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[docs]'
	$(BIN)/sphinx-build --quiet --fail-on-warning --builder html docs build/site

# The YAML files, dcv/options.py and docs/settings.md, from the settings' dataclasses.
settings: .venv/installed-dev
	$(BIN)/python -m docs.settings

format: .venv/installed-dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[cluster,dev]'
	touch $@ .venv/installed
