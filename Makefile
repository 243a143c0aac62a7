# Needs only Python 3.11 or later and make. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test lint benchmarks clean

demo: .venv/installed
	$(BIN)/cosim run district-day -o recordings/district-day.h5 --force
	$(BIN)/cosim report recordings/district-day.h5 -o recordings/district-day.html --force

test: .venv/installed-dev
	$(BIN)/pytest -n auto

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: .venv/installed
	$(BIN)/python benchmarks/run.py

clean:
	rm -rf .venv .venv-peers build dist *.egg-info

# uv installs in seconds what takes pip minutes; pip steps in where only it knows the way to the packages.
define install
$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -e '$(1)' || $(BIN)/pip install -e '$(1)'
endef

.venv/created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("cosim needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv
	@touch $@

.venv/installed: pyproject.toml .venv/created
	$(call install,.)
	@touch $@

.venv/installed-dev: pyproject.toml .venv/created
	$(call install,.[dev])
	@touch .venv/installed $@
