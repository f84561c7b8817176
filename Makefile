# Each target sets up what it needs. PYTHON must be 3.11 or later; `sdk` also needs Node.js 20 or later.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt --editable
TOOLS := build/sdk-tools
# --no-compile leaves the bytecode to the first import, which must be allowed to keep it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: serve test quick lint openapi sdk pins

serve: .venv/.serve
	$(BIN)/pnlsca serve $(ARGS)

# The kernels are compiled first, once, or each test process would do it for itself.
test: .venv/.test
	$(BIN)/python -c 'from service.task import warm_up; warm_up()'
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

quick: .venv/.test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m 'not slow' $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/hadolint Dockerfile

openapi: .venv/.serve
	$(BIN)/python -m service.api.export > openapi/openapi.json.new
	mv openapi/openapi.json.new openapi/openapi.json

# Writes build/sdk/python and build/sdk/typescript.
sdk: $(TOOLS)/.python $(TOOLS)/.node
	rm -rf build/sdk && mkdir -p build/sdk
	PATH="$(CURDIR)/$(TOOLS)/venv/bin:$$PATH" openapi-python-client generate --fail-on-warning --meta setup \
		--path openapi/openapi.json --config openapi/python.yaml --output-path build/sdk/python
	$(TOOLS)/node_modules/.bin/openapi-ts --input ./openapi/openapi.json --output build/sdk/typescript \
		--client @hey-api/client-fetch --silent --no-log-file

pins:
	rm -rf build/pins && $(PYTHON) -m venv build/pins
	build/pins/bin/pip install --quiet --editable '.[test,lint]'
	{ grep '^#' constraints.txt; build/pins/bin/pip freeze --exclude-editable; } > build/pins/constraints.txt
	mv build/pins/constraints.txt constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -f $@; exit 1; }

.venv/.serve: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[test]'
	touch $@ .venv/.serve

.venv/.lint: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[test,lint]'
	touch $@ .venv/.test .venv/.serve

# Without it, the tests of the trainers are skipped. PyTorch is too large to install for everyone.
.venv/.training: .venv/.lint
	$(INSTALL) '.[training]'
	touch $@

# The generators have an environment of their own, because they cap packages that the service uses.
$(TOOLS)/.python: openapi/requirements.txt
	$(PYTHON) -m venv $(TOOLS)/venv
	$(TOOLS)/venv/bin/pip install --quiet --disable-pip-version-check --no-compile --requirement $<
	touch $@

$(TOOLS)/.node: openapi/package.json openapi/package-lock.json
	mkdir -p $(TOOLS) && cp $^ $(TOOLS)
	npm ci --prefix $(TOOLS) --no-audit --no-fund --ignore-scripts --loglevel error
	touch $@
