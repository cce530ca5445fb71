# Each target installs what it needs into $(VENV) on first use.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCH := $(BIN)/python -m benchmarks
SIDE := $(VENV)/link
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"

.PHONY: demo test test-quick test-bounds test-link lint docs bench

demo: $(VENV)/has-recipes
	$(BIN)/gibq demo

test: $(VENV)/has-dev
	$(PYTEST)

test-quick: $(VENV)/has-dev
	$(PYTEST) -m "not slow"

# Compiled loops check no index unless they are told to.
test-bounds: $(VENV)/has-dev
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$(abspath $(VENV))/checked-kernels" $(PYTEST) \
		tests/coding tests/search $(patsubst %,tests/layers/test_%.py,cap causal conditional context packets)

test-link: $(SIDE)/has-link
	OMP_NUM_THREADS=1 $(SIDE)/bin/python -c "import sionna.phy"
	OMP_NUM_THREADS=1 $(SIDE)/bin/python -m pytest --numprocesses=2 --dist=loadfile \
		tests/recipes/test_link.py tests/coding tests/layers/test_cap.py tests/layers/test_packets.py tests/formats

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs

# The variables name the data of docs/benchmarks.md. A part runs only if all the data that it needs are named.
bench: $(VENV)/has-bench
	$(BENCH).search
	$(BENCH).speed
	$(BENCH).footprint
	$(BENCH).rates $(if $(GAUSSIAN),--gaussian "$(GAUSSIAN)") $(if $(POSES),--poses "$(POSES)")
	$(BENCH).caps $(if $(GAUSSIAN),--gaussian "$(GAUSSIAN)")
	$(BENCH).little_data --quantizer trellis --seeds 6
	$(BENCH).pose_cut $(if $(POSES),--poses "$(POSES)")
	$(BENCH).first_example $(if $(POSES),--poses "$(POSES)")
	$(BENCH).finetuning $(if $(IMAGES),--images "$(IMAGES)") $(if $(SST2),--sst2 "$(SST2)") $(if $(POSES),--poses "$(POSES)")
	$(if $(IMAGES),for part in resnet_cut unet_cut detector_cut device; do $(BENCH).$$part "$(IMAGES)" || exit; done)
	$(if $(and $(MODEL),$(KODAK),$(IMAGES)),$(BENCH).image_codec "$(MODEL)" "$(KODAK)" "$(IMAGES)")
	$(if $(and $(AUTOENCODER),$(KODAK),$(IMAGES)),$(BENCH).autoencoder "$(AUTOENCODER)" "$(KODAK)" "$(IMAGES)")
	$(BENCH).transformer_cut $(if $(SST2),--sst2 "$(SST2)") $(if $(IMAGES),--images "$(IMAGES)")
	$(if $(WIKITEXT),for part in embeddings language_cut; do $(BENCH).$$part "$(WIKITEXT)" || exit; done)
	$(if $(SPEECH),for part in speech_cut whisper_floor; do $(BENCH).$$part "$(SPEECH)" || exit; done)
	$(if $(and $(LYRA),$(LIBRISPEECH)),$(BENCH).speech "$(LYRA)" "$(LIBRISPEECH)")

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
