# The first Python on the path that the stack supports; `make PYTHON=...` names another.
SUPPORTED := import sys; sys.exit(sys.version_info[:2] not in [(3, 10), (3, 11)])
PYTHON ?= $(shell for p in python3.11 python3 python3.10; do $$p -c '$(SUPPORTED)' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin
UV := .venv/bootstrap/bin/uv
INSTALLED := .venv/installed
STORES ?= seaweedfs minio gcs
SERVERS := .venv/servers
NEWEST := .venv/newest
PYTEST = pytest --numprocesses 2 --dist loadgroup $(if $(SLOW),,-m "not slow") $(TESTS)

.PHONY: install demo test test-newest test-services notebook bench lint lock clean

install: $(INSTALLED)

demo: $(INSTALLED)
	@$(BIN)/topk demo

test: $(INSTALLED)
	$(BIN)/$(PYTEST)

# With no TFX, on Python 3.13 and the newest libraries that resolve.
test-newest: $(INSTALLED) $(NEWEST)/installed
	TFX_STACK=$(CURDIR)/$(BIN) $(NEWEST)/bin/$(PYTEST)

# QUICK=1 leaves out the kills and Kubeflow's containers. The emulator of gs:// is a Python package.
test-services: $(INSTALLED) $(patsubst %,$(SERVERS)/%/bin,valkey $(filter-out gcs,$(STORES)))
	PATH="$(CURDIR)/$(SERVERS)/seaweedfs/bin:$(CURDIR)/$(SERVERS)/minio/bin:$(CURDIR)/$(SERVERS)/valkey/bin:$$PATH" $(BIN)/pytest \
		--stores "$(STORES)" $(if $(QUICK),-m "not slow") \
		tests/services tests/common $(if $(QUICK),,tests/serving/test_releases.py tests/serving/test_mirror.py)

notebook: $(INSTALLED)
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute docs/examples/quickstart.ipynb

bench: $(INSTALLED)
	-$(UV) pip install --quiet --python $(BIN)/python -c requirements.lock -r pyproject.toml --extra bench
	$(BIN)/python benchmarks/speed $(PARTS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	@# mypy does not read setup.py's package_dir, so show it the checkout under the import name.
	@mkdir -p .venv/mypy && ln -sfn ../.. .venv/mypy/topk_reinforce
	cd .venv/mypy && MYPYPATH=. ../bin/mypy --config-file ../../pyproject.toml \
		$(addprefix -p topk_reinforce.,pipeline components simulation steps ingest evaluation serving models common)

lock: $(UV)
	$(UV) pip compile pyproject.toml --extra dev --universal --python-version 3.10 \
		--no-header --no-annotate --quiet --output-file requirements.lock

clean:
	rm -rf .venv build dist *.egg-info

$(UV):
	@test -n "$(PYTHON)" || { echo "Python 3.10 or 3.11 is needed: install one, or run make PYTHON=/path/to/python3.11" >&2; exit 2; }
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || command -v g++ >/dev/null || \
		{ echo "On Python 3.10 one of TFX's libraries is compiled: install g++, or use Python 3.11" >&2; exit 2; }
	$(PYTHON) -m venv --without-pip .venv
	$(PYTHON) -m venv .venv/bootstrap
	.venv/bootstrap/bin/pip install --quiet --disable-pip-version-check uv

$(SERVERS)/%/bin: | $(UV)
	@command -v micromamba >/dev/null || { echo "micromamba is needed to install $*: see docs/install.md" >&2; exit 2; }
	micromamba create --yes --quiet --prefix $(CURDIR)/$(SERVERS)/$* --override-channels --channel conda-forge $(subst valkey,valkey-server,$(subst minio,minio-server,$*))

$(NEWEST)/installed: pyproject.toml setup.py | $(UV)
	@command -v micromamba >/dev/null || { echo "micromamba is needed to install Python 3.13: see docs/install.md" >&2; exit 2; }
	micromamba create --yes --quiet --prefix $(CURDIR)/$(NEWEST) --override-channels --channel conda-forge python=3.13
	$(UV) pip install --quiet --python $(NEWEST)/bin/python --compile-bytecode -e '.[test]'
	@touch $@

# uv, because pip refuses TFX 1.16 on Python 3.11. Bytecode, because TFX imports three times faster with it.
$(INSTALLED): requirements.lock pyproject.toml setup.py | $(UV)
	@echo "Installing TensorFlow, TFX and ScaNN into .venv (about two minutes, once)"
	$(UV) pip install --quiet --python $(BIN)/python --compile-bytecode --no-deps -r requirements.lock -e .
	@touch $@
