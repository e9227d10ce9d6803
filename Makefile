# Needs only Python 3.11 or newer, and make. Everything is installed into .venv.

PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest
# Every service of a test would compile the source again.
unexport PYTHONDONTWRITEBYTECODE
# Tests run many processes on few cores, where threads of numeric libraries only get in the way.
test test-slow test-containers test-installs: export OMP_NUM_THREADS = 1

.PHONY: help install demo test test-slow test-containers test-installs lint format docs lock wheel clean

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-16s %s\n", $$1, $$2 }' Makefile

install: .venv/.full ## Set up .venv with the cellcache command

demo: .venv/.full ## Start everything, replay a trace, show what was saved
	@$(BIN)/cellcache demo $(ARGS)

test: .venv/.dev ## Run the tests; ARGS goes to pytest
	$(PYTEST) -n 3 --dist loadfile $(ARGS)

test-slow: .venv/.dev ## Run the benchmarks and experiments in their quick form
	$(PYTEST) -m slow $(ARGS)

test-containers: .venv/.dev ## Build the image and test it under Compose
	$(PYTEST) -m containers $(ARGS)

test-installs: .venv/.dev ## Install from the wheel and from git into new environments
	$(PYTEST) -m installs $(ARGS)

lint: .venv/.dev ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.dev ## Lay out the code
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: .venv/.dev ## Write the option reference again
	$(BIN)/python -m tests.cli.reference

LOCK := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-annotate \
	--custom-compile-command 'make lock'

lock: $(BIN)/python ## Pin the dependencies again; ARGS=--upgrade takes newer ones
	$(PIP) uv
	$(LOCK) pyproject.toml --extra dev -o requirements/dev.txt $(ARGS)
	$(LOCK) pyproject.toml --extra postgres --extra s3 -c requirements/dev.txt -o requirements/full.txt
	$(LOCK) --group cell -c requirements/dev.txt -o requirements/cell.txt

wheel: $(BIN)/python ## Build the wheel into dist/
	$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist .

clean: ## Remove .venv and what tools have left
	rm -rf .venv dist .mypy_cache .ruff_cache .pytest_cache .hypothesis .import_linter_cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cellcache needs Python 3.11 or newer; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.full .venv/.dev: .venv/.%: requirements/%.txt pyproject.toml | $(BIN)/python
	@echo "Installing into .venv; the first time takes a minute or two." >&2
	@$(PIP) --no-compile -r $<
	@$(PIP) --no-deps --editable .
	@# On every core, and without the packages' own tests, which pip would compile too.
	@$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib shared client services loadgen cli || true
	@touch $@
