"""Bounds on the size of a problem. Each is far above real use, and keeps a typo from hanging."""

FILE_BYTES = 2_000_000
"""Bytes in a spec."""
DATA_FILE_BYTES = 50_000_000
"""Bytes in a table, an unpacked workbook or a saved controller."""
ATTITUDE_FILE_BYTES = 500_000_000
"""Bytes in a text file of attitudes."""
ATTITUDE_ROWS = 2_000_001
"""Rows in a text file of attitudes."""
TABLE_SEGMENTS = 10_000
"""Segments in a file of attitudes."""
INTERPOLATION_DEGREE = 15
"""The degree of an attitude file's interpolation, beyond which a cubic is used."""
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
FORMULA_LENGTH = 20_000
"""Characters in a formula."""
UNIT_LENGTH = 60
"""Characters in a unit."""
NAME_LENGTH = 100
"""Characters in a name."""
ELEMENTS = 400
"""Elements in an appendage."""
CHAINED_FRAMES = 50
"""Nastran coordinate systems that are each defined in the next."""
SENSOR_DELAY = 50
"""Samples in the sensors' delay."""
ESTIMATED = 40
"""States and parameters in an estimator."""
PREDICTED_STATES = 40
"""States of the model in `nmpc`."""
NODE_SAMPLES = 100_000
"""Samples between two nodes."""
NODE_TIME_CONSTANTS = 10
"""Time constants of an unstable pole between two nodes."""
WEIGHT_GROWTH = 1e12  # with more, rounding at the last node outweighs the first
"""The factor by which weights grow or shrink over a horizon."""
FAILURE_SETS = 40
"""Sets of failed wheels in `lmi_state_feedback`."""
LMI_STATES = 30
"""States in H-infinity synthesis by LMIs."""
DELTA_CHANNELS = 120
"""Rows or columns of mu's Delta."""
PLAN_SAMPLES = 200_000
"""Samples in a plan."""
SHAPED_SAMPLES = 10_000  # the Jacobians of every sample are held at once, about 60 kB each
"""Samples in a plan shaped in closed loop, of which the rigid slew may take half."""
PLANNED_STATES = 20
"""States in a general plant's plan."""
CONSTRAINED_SAMPLES = 4000  # each is an interval of the NLP
"""Samples in such a plan with constraints or rate limits."""
DISCRETE_SAMPLES = 4096
"""Samples in a discrete plant's plan."""
PLANNED_RADIANS = 20_000
"""Radians of a general plant's fastest pole during its plan."""
SHAPER_MODES = 30
"""Modes in a time-optimal shaper."""
CONVOLVED_MODES = 8  # each mode multiplies their impulses
"""Modes in another shaper."""
SHAPER_POINTS = 200_000
"""Instants on a shaper's grid, at 32 in its fastest period."""
INSENSITIVE_POINTS = 3000
"""The same for a shaper with a `spread`, at 24."""
ORBIT_SAMPLES = 500_000
"""Samples in an orbit over which stability is judged."""
