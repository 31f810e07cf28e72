# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
COMMA := ,
SOURCES := $(shell find jdspg/_machine/kernels/src -name '*.cc' -o -name '*.h')

.PHONY: demo test lint install-check sanitize

demo: $(VENV)/.has-sklearn
	$(BIN)/python examples/demo.py

# Most of the time goes to compiling, so two workers share it. The longest files come early.
# Dozens of tests start a new interpreter, which starts sooner from bytecode.
test: $(VENV)/.has-test
	$(BIN)/python -m compileall -q jdspg tests benchmarks
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: $(VENV)/.has-test,lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(SOURCES)
	$(BIN)/mypy

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

sanitize: $(VENV)/.has-test
	PYTHON=$(abspath $(BIN))/python bash .ci/sanitize

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installing builds the kernels, in place.
$(VENV)/.has-%: pyproject.toml setup.py $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(patsubst %,$(VENV)/.has-%,$(subst $(COMMA), ,$*))
