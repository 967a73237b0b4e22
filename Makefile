PYTHON ?= python3
JAX ?= jax
BIN := .venv/bin
PEERS := $(shell sed -n 's/==.*//p' benchmarks/peers/requirements.txt)

.PHONY: demo test test-long test-slow check docs bench peers

demo: .venv/.core
	$(BIN)/bioreactor demo

test: .venv/.test
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not long" --whole-surface --quick-compiler

test-long: .venv/.test
	$(BIN)/pytest -n 2 --dist worksteal -m "long and not slow" --quick-compiler

test-slow: .venv/.test
	$(BIN)/pytest -n 2 -m slow

check: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.test
	$(BIN)/mkdocs build

bench: .venv/.core peers
	$(BIN)/python -m benchmarks --write
	$(BIN)/python -m benchmarks.scaling --write
	$(BIN)/python -m benchmarks.first_answer --write
	$(BIN)/python -m benchmarks.decisions --write
	$(BIN)/python -m benchmarks.watching --write
	$(BIN)/python -m benchmarks.reading --write
	$(BIN)/python -m benchmarks.logs --write

peers: $(PEERS:%=.peers/%/.ready)

# On a GPU: make bench JAX="jax[cuda13]"
.peers/%/.ready: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .peers/$*
	.peers/$*/bin/pip install --quiet $$(grep '^$*==' $<) $(if $(filter $*,diffrax dynamax pypomp cuthbert),"$(JAX)")
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[test]"
	@touch $@ .venv/.core
