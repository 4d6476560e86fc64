# Each target sets up .venv when needed. Without make, see `qlib-book --help`.
PYTHON ?= python3
VENV := .venv/bin/python
BOOK := $(VENV) -m qlib.course

# Modules are compiled when first used, not when installed. Unless that is kept, every process pays for it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: book lab pdf test lint bench clean

book: .venv/has-book
	$(BOOK) build

lab: .venv/has-book
	$(BOOK) lab

pdf: .venv/has-book
	$(BOOK) pdf

# The tests of the site share one build.
test: .venv/has-test book
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(VENV) -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

lint: .venv/has-test
	$(VENV) -m ruff check qlib tests
	$(VENV) -m ruff format --check qlib tests --exclude '*.md'
	$(VENV) -m mypy qlib

bench: .venv/has-peers .venv/has-test book
	$(VENV) -m tests.benchmarks

clean:
	rm -rf _build

$(VENV):
	$(PYTHON) -m venv .venv

PIP := $(VENV) -m pip install --quiet --no-compile --disable-pip-version-check --constraint requirements.txt

# One stamp for each extra, so that a reader waits for no testing tools.
.venv/has-%: requirements.txt pyproject.toml | $(VENV)
	$(PIP) --editable '.[book,$*]'
	touch $@ .venv/has-book

# The benchmark reads one file of line-solver, whose own requirements would replace the pinned pandas.
.venv/has-peers: requirements.txt | $(VENV)
	$(PIP) ciw simpy
	$(PIP) --no-deps line-solver==3.0.8.0
	touch $@
