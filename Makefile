PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILT_FROM := pyproject.toml setup.py $(wildcard aircomp_jax/decoders/_native/*.cc aircomp_jax/decoders/_native/*.h)
RELEASED := ../shared/released/check.py

LINKS ?= 940
# Such as EXTRAS=cuda13, for the first two targets.
EXTRAS ?=
WITH_EXTRAS := $(VENV)/.core $(EXTRAS:%=$(VENV)/.extra-%)

# Installs what pyproject.toml lists under these keys. Python compiles the few modules in use when it needs them.
define install_listed
$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]$(1), sep="\n")' > $@.txt
$(BIN)/pip install -q --no-compile -r $@.txt "setuptools>=70.1"
endef

.PHONY: demo accelerator-report docs test test-slow test-released laws lint

demo: $(WITH_EXTRAS)
	$(BIN)/aircomp train --workdir=runs/demo

accelerator-report: $(WITH_EXTRAS)
	$(BIN)/python -m experiments.accelerator_report $(if $(QUICK),--quick)

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

test-released: export JAX_COMPILATION_CACHE_DIR ?= $(CURDIR)/.jax_cache
test-released: export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS ?= 0
test-released: $(VENV)/.dev
ifeq ($(wildcard $(RELEASED)),)
	@echo "Skipped: there is no $(RELEASED)."
else
	XLA_FLAGS="$${XLA_FLAGS-$$($(BIN)/python tests/xla_flags.py)}" $(BIN)/python $(RELEASED)
endif

laws: $(VENV)/.dev
	LAWS_LINKS=$(LINKS) LAWS_FOCUS=$(FOCUS) LAWS_SEED=$(SEED) $(BIN)/pytest -q -n 2 --dist loadgroup tests/laws

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("This needs Python 3.11 or later: try make PYTHON=python3.12.")'
	$(PYTHON) -m venv $(VENV)

# The dependencies come first, so that the build needs no environment of its own with a second jaxlib.
$(VENV)/.core: $(BUILT_FROM) | $(BIN)/pip
	$(call install_listed,["dependencies"])
	AIRCOMP_THIS_PROCESSOR=1 $(BIN)/pip install -q --no-deps --no-build-isolation -e .
	touch $@

$(VENV)/.extra-%: pyproject.toml | $(VENV)/.core
	$(call install_listed,["optional-dependencies"]["$*"])
	touch $@

# pip would compile every module on one core. Here all cores do, and they skip large folders that are hardly used.
# Like pip, this ignores modules that were written for another Python.
$(VENV)/.dev: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -e ".[dev]"
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests/|/transformers/models/' $(VENV)/lib aircomp_jax experiments || true
	touch $@ $(VENV)/.core
