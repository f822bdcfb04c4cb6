"""Bounds on the size of a problem. Each is far above real use, and keeps a typo from hanging."""

FILE_BYTES = 2_000_000
"""Bytes in a spec."""
DATA_FILE_BYTES = 50_000_000
"""Bytes in a table, an unpacked workbook or a saved controller."""
UNPACKED_BYTES = 400_000_000
"""Bytes in an unpacked .mat or .npz file."""
CELLS = 1_100_000
"""Cells in a table."""
COLUMNS = 2000
"""Columns in a table."""
NESTING = 32
"""Depth of brackets and dotted keys, in a spec and in a formula."""
STATES = 1000
"""States, inputs or outputs of a plant."""
POLYNOMIAL = 31
"""Coefficients in a numerator or a denominator."""
FREEDOMS = 3000
"""Rows in the mass matrix of a finite-element model."""
WHEELS = 16
"""Wheels."""
RODS = 12
"""Magnetorquers."""
THRUSTERS = 32
"""Thrusters."""
SURFACES = 100
"""Surfaces of a spacecraft."""
MODES = 200
"""Flexible modes."""
HORIZON = 1000
"""Nodes in a horizon, and samples in one along a plan."""
NODE_PERIODS = 200
"""Periods of a discrete plant between two nodes of a horizon."""
SAMPLES = 2_000_000
"""Samples in a run."""
RUNS = 100_000
"""Runs in a study, with those on its worst and detuned plants, and candidates in a tuning."""
STUDY_SAMPLES = 10_000_000_000
"""Samples in all those runs, and in those that a campaign flies again."""
HISTORY_BYTES = 4_000_000_000
"""Bytes for the histories that a study keeps, in memory and in temporary files."""
MAGNITUDE = 1e30
"""The size of any number."""
TABLES = 200
"""Controllers, scenarios or requirements in a spec."""
TUNED = 100
"""Ranges in the tuning of one controller."""
SWEPT = 20
"""Keys in a sweep."""
SWEEP_POINTS = 5000
"""Points in a sweep."""
SWEEP_RUNS = 1_000_000
"""Runs in all the points of a sweep."""
SWEEP_SAMPLES = 10_000_000_000
"""Samples in all the runs of a sweep."""
STORED_NUMBERS = 20_000_000
"""Numbers in the plans of one C export."""
CONES = 8
"""Cones of a spacecraft."""
CONSTRAINTS = 50
"""Constraints of a plant."""
DELAYED_COMMANDS = 10_000
"""The number of inputs, times the samples in the longest dead time."""
ANALYSED_COMMANDS = 2000
"""The same product, in a loop that has poles and margins."""
PROVED_DELAY = 250
"""Samples in the longest dead time of a loop that has a `stability_margin`."""
PREDICTED_INPUTS = 100
"""Inputs of a plant under `nmpc`."""
TREE_STAGES = 4000
"""Stages in a scenario tree: its branches times the horizon."""
WINDOW = 200
"""Samples in a moving-horizon estimator's window."""
