PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILT_FROM := pyproject.toml setup.py $(wildcard aircomp_jax/decoders/_native/*.cc aircomp_jax/decoders/_native/*.h)
RELEASED := ../shared/released/check.py

LINKS ?= 500

.PHONY: demo docs test test-slow test-released laws lint

demo: $(VENV)/.core
	$(BIN)/aircomp train --workdir=runs/demo

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

test-released: export JAX_COMPILATION_CACHE_DIR ?= $(CURDIR)/.jax_cache
test-released: $(VENV)/.dev
ifeq ($(wildcard $(RELEASED)),)
	@echo "Skipped: there is no $(RELEASED)."
else
	$(BIN)/python $(RELEASED)
endif

laws: $(VENV)/.dev
	LAWS_LINKS=$(LINKS) LAWS_FOCUS=$(FOCUS) LAWS_SEED=$(SEED) $(BIN)/pytest -q -n 2 --dist loadgroup tests/laws

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ $(VENV)/.core
