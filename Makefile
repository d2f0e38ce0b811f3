PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml hatch_build.py $(wildcard frmd/dataplane/bpf/*.[ch])

.PHONY: demo test test-all lint format generated bench soak fuzz system-packages clean

demo: $(VENV)/.installed
	$(BIN)/exacast demo

test: SELECTION := -m "not thorough"

# Labs start hundreds of processes, which would each compile the source if none may cache it.
test test-all: system-packages lint
	$(BIN)/python -m compileall -q bgmp exabgp-plugins exacast frmd masc mcastlib migp umcast
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder $(SELECTION) $(PYTEST_ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.installed-dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

generated: $(VENV)/.installed-dev
	$(BIN)/python -m exacast.reference
	rm -rf docker/nodes
	$(BIN)/exacast lab compose docker/lab.toml --out docker --build .

bench: system-packages $(VENV)/.installed-dev
	$(BIN)/python -m bench.misses
	$(BIN)/python -m bench.big_lab
	$(BIN)/python -m bench.join_latency
	$(BIN)/python -m bench.join_burst
	$(BIN)/python -m bench.bgmp_joins
	$(BIN)/python -m bench.dcm_groups
	$(BIN)/python -m bench.dcm_takeover
	$(BIN)/python -m bench.cm_failover
	$(BIN)/python -m bench.um_failover
	$(BIN)/python -m bench.flood
	$(BIN)/python -m bench.takeover
	$(BIN)/python -m bench.lease_crashes
	$(BIN)/python -m bench.full_table
	$(BIN)/python -m bench.forward

soak: system-packages $(VENV)/.installed-dev
	$(BIN)/python -m bench.soak faults
	$(BIN)/python -m bench.soak churn

fuzz: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet atheris
	$(BIN)/python -m bench.fuzz

system-packages:
	.ci/packages

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV) || { .ci/packages python3-venv && $(PYTHON) -m venv $(VENV); }

# Installing compiles the eBPF program, so it is repeated when the C changes.
$(VENV)/.installed: $(BUILD_INPUTS) | $(BIN)/pip
	.ci/packages libbpf1
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

clean:
	rm -rf $(VENV) dist frmd/dataplane/bpf/*.o .hypothesis .*_cache
