PYTHON ?= python3
BOARD ?= pico
PROFILE ?= half-bridge-4s
BIN := .venv/bin
READY := .venv/ready
STUBS := .venv/stubs/ready
STUB_VERSION := 1.25.0.post3

.PHONY: demo test test-slow lint hil bench papers schematics flash clean

demo: $(READY)
	$(BIN)/evencell demo --out build/demo

test: $(READY)
	$(BIN)/pytest -n auto --dist loadgroup -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -n auto --dist loadgroup -m slow

lint: $(READY) $(STUBS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/basedpyright
	$(BIN)/basedpyright -p typing/rp2.json
	$(BIN)/basedpyright -p typing/stm32.json

hil: $(READY)
	$(BIN)/pytest tests/hil $(if $(PORT),--port=$(PORT) --board $(BOARD)) $(HIL_FLAGS)

bench: $(READY)
	$(BIN)/evencell bench --out build/bench.json

papers: $(READY)
	$(BIN)/evencell papers $(ONLY) $(if $(OUT),--out $(OUT))

schematics: $(READY)
	$(BIN)/python -m evencell.studies.schematics docs/schematics

flash: $(READY)
	$(BIN)/evencell flash --board $(BOARD) --profile $(PROFILE) $(if $(PORT),--port $(PORT))

clean:
	rm -rf .venv build dist

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -e '.[dev]'
	touch $@

$(STUBS): Makefile | $(READY)
	rm -rf .venv/stubs
	for port in rp2 stm32; do \
		$(BIN)/pip install --quiet --disable-pip-version-check --target .venv/stubs/$$port \
			micropython-$$port-stubs==$(STUB_VERSION) || exit 1; \
	done
	touch $@
