PYTHON ?= python3
# Without bytecode, each process that a test starts would compile the libraries again.
unexport PYTHONDONTWRITEBYTECODE
PLUGINS := $(wildcard plugins/*)

.PHONY: demo test test-slow test-thorough lint docs

demo: .venv-demo/ready
	.venv-demo/bin/msfem run --compare --out out/demo

test: .venv/ready
	.venv/bin/pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/ready
	.venv/bin/pytest -n 2 --dist worksteal -m "slow and not thorough"

test-thorough: .venv/ready
	HYPOTHESIS_PROFILE=thorough .venv/bin/pytest -n 2 --dist worksteal

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/ready
	.venv/bin/mkdocs build --strict --config-file .mkdocs.yml

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --no-compile --editable .
	touch $@

.venv/ready: pyproject.toml $(addsuffix /pyproject.toml,$(PLUGINS))
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --no-compile --editable ".[dev]"
	.venv/bin/pip install --quiet --no-deps $(addprefix --editable ,$(PLUGINS))
	touch $@
