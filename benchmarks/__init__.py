"""Speed and memory, each beside a peer measured in the same run. `make bench` runs them all."""

import os
from pathlib import Path

DATA = Path(os.environ.get("TESTBED_DATA", Path(__file__).parents[2] / "shared" / "data"))
