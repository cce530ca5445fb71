# Each target installs what it needs into $(VENV) on first use.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/has-recipes
	$(BIN)/gibq demo

test: $(VENV)/has-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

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

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable '.[$*]'
	touch $@
