PYTHON ?= python3
# Without bytecode, each process that a test starts would compile the libraries again.
unexport PYTHONDONTWRITEBYTECODE
PLUGINS := $(wildcard plugins/*)
INSTALL := install --quiet --no-compile --editable

.PHONY: demo test test-slow test-thorough lint docs

demo: .venv-demo/ready
	.venv-demo/bin/msfem run --compare --out out/demo

test: .venv/compiled
	.venv/bin/pytest -n 2 --dist worksteal -m "not slow and not thorough"

test-slow: .venv/compiled
	.venv/bin/pytest -n 2 --dist worksteal -m "slow and not thorough"

test-thorough: .venv/compiled
	HYPOTHESIS_PROFILE=thorough .venv/bin/pytest -n 2 --dist worksteal

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/ready
	.venv/bin/mkdocs build --strict --config-file .mkdocs.yml

# A pip of its own takes ten seconds, so this environment gets one only if no other will do.
.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv --without-pip .venv-demo
	$(PYTHON) -m pip --python .venv-demo/bin/python $(INSTALL) . || \
		($(PYTHON) -m venv .venv-demo && .venv-demo/bin/pip $(INSTALL) .)
	-.venv-demo/bin/python -m msfem.cli.precompile
	touch $@

.venv/ready: pyproject.toml $(addsuffix /pyproject.toml,$(PLUGINS))
	$(PYTHON) -m venv .venv
	.venv/bin/pip $(INSTALL) ".[dev]"
	.venv/bin/pip install --quiet --no-deps --no-build-isolation $(addprefix --editable ,$(PLUGINS))
	touch $@

.venv/compiled: .venv/ready
	.venv/bin/python -m msfem.cli.precompile
	touch $@
