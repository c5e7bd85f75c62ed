PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint wheel bench

run: .venv/installed
	$(BIN)/cosim run paper-day

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/installed-dev
	$(BIN)/python .ci/try_wheel.py

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed

# pip is the last thing that venv writes, so an environment that was left half made gets finished.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "Python 3.11 or later is needed, and $(PYTHON) says: $$($(PYTHON) --version 2>&1)"; \
		echo "Name a newer one, as in: make run PYTHON=python3.12"; exit 1; } >&2
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing the dependencies into .venv, which takes a minute or two."
	$(BIN)/python -m pip install -q -e .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing the dependencies and the development tools into .venv, which takes a minute or two."
	$(BIN)/python -m pip install -q -e '.[dev]'
	@touch $@ .venv/installed
