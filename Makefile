# Each target installs what it needs into $(VENV) on first use.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SIDE := $(VENV)/link
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"

.PHONY: demo test test-link lint bench

demo: $(VENV)/has-recipes
	$(BIN)/gibq demo

test: $(VENV)/has-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

test-link: $(SIDE)/has-link
	OMP_NUM_THREADS=1 $(SIDE)/bin/python -c "import sionna.phy"
	OMP_NUM_THREADS=1 $(SIDE)/bin/python -m pytest --numprocesses=2 --dist=loadfile \
		tests/recipes/test_link.py tests/coding tests/layers/test_cap.py tests/layers/test_packets.py tests/formats

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# GAUSSIAN, POSES and IMAGES name the data of docs/benchmarks.md. Without them, generated data stand in.
bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.search
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.footprint
	$(BIN)/python -m benchmarks.rates $(if $(GAUSSIAN),--gaussian "$(GAUSSIAN)") $(if $(POSES),--poses "$(POSES)")
	$(BIN)/python -m benchmarks.pose_cut $(if $(POSES),--poses "$(POSES)")
	$(if $(IMAGES),$(BIN)/python -m benchmarks.resnet_cut "$(IMAGES)",@echo "Set IMAGES to measure ResNet-18's accuracy.")

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Sionna needs numpy 2, and CompressAI numpy 1. So Sionna gets an environment that borrows all else from the main one.
$(SIDE)/has-link: $(VENV)/has-dev
	$(BIN)/python -m venv $(SIDE)
	$(BIN)/python $(SITE) > "$$($(SIDE)/bin/python $(SITE))/main.pth"
	$(SIDE)/bin/python -m pip install --editable '.[link]'
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable '.[$*]'
	touch $@
