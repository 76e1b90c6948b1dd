# Each target sets up what it needs from a bare Python 3.10 or newer.
PYTHON ?= python3
VENV ?= .venv
VISION ?= .venv-vision
ROS ?= .venv-ros
BIN = $(VENV)/bin
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q
DEBIAN = chromium cmake fish g++ iproute2 libfaketime libusb-1.0-0 nftables openssh-client openssh-server poppler-utils rsync tcsh zsh

.PHONY: demo setup test test-slow test-realtime compiled lint test-ros test-vision test-long bench lock system

demo: setup
	$(BIN)/python -m experiments.run degrade_gps

setup: $(VENV)/.installed

test: lint system compiled
	$(PYTEST) -n auto --dist loadfile -m 'not (realtime or slow or ros or vision or long)'

test-slow: system compiled
	$(PYTEST) -n auto --dist loadfile -m 'slow and not (realtime or vision or long)'

# Tests that keep real deadlines need the machine to themselves and its disk at rest.
test-realtime: system compiled
	@sync
	$(PYTEST) -m 'realtime and not (vision or long)'

# Tests start hundreds of commands, each of which would compile the code anew under PYTHONDONTWRITEBYTECODE.
compiled: $(VENV)/.developer
	@$(BIN)/python -m compileall -q smc testbed devices experiments calibration

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check -q .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-ros: $(ROS)/.installed compiled
	@sync
	TESTBED_ROS=$(ROS) $(PYTEST) -m ros tests/ros

test-vision: $(VISION)/.installed system
	$(VISION)/bin/pytest -q -m vision

test-long: system compiled
	$(PYTEST) -m long

bench: $(VENV)/.developer system
	$(BIN)/python -m benchmarks

# Without root, say what is missing; only the tests that need it are skipped.
system:
	@missing=$$(for package in $(DEBIAN); do \
		dpkg-query -W -f '$${Status}' $$package 2>/dev/null | grep -q 'ok installed' || printf ' %s' $$package; \
	done); \
	if [ -z "$$missing" ]; then true; \
	elif [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $$missing; \
	else echo "Some tests will be skipped. To run them: sudo apt-get install$$missing" >&2; fi

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -c constraints.txt -e .
	@touch $@

$(VENV)/.developer: $(VENV)/.installed
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	@touch $@

$(ROS)/.installed: tests/ros/install.sh tests/ros/requirements.txt | system
	tests/ros/install.sh $(PYTHON) $(ROS)
	@touch $@

$(VISION)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VISION)
	$(VISION)/bin/pip install -q -c constraints.txt torch torchvision
	$(VISION)/bin/pip install -q -c constraints.txt -e '.[yolo,dev]'
	@touch $@

lock: $(VENV)/.developer
	$(BIN)/pip install -q uv
	$(BIN)/uv pip compile -q --universal --python-version 3.10 --all-extras --no-header --no-annotate \
		-o constraints.txt pyproject.toml
