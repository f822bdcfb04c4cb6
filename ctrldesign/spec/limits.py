"""Bounds on the size of a problem. Each is far above real use, and keeps a typo from hanging."""

FILE_BYTES = 2_000_000
DATA_FILE_BYTES = 50_000_000
CELLS = 1_100_000
NESTING = 32
STATES = 1000
WHEELS = 16
MODES = 200
HORIZON = 1000
SAMPLES = 2_000_000
RUNS = 100_000
MAGNITUDE = 1e30
TABLES = 200  # controllers, scenarios or requirements in one spec
TUNED = 100  # ranges of one controller
STORED_NUMBERS = 20_000_000  # in the plans of one C export
