"""Optimisation-based control design: from one spec to verified controllers and a report.

The names here are the public ones. Each is imported on first use, so that start-up is quick.
"""

import lazy_loader as _lazy

# __init__.pyi lists the names, for this and for type checkers alike.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
