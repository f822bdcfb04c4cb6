"""The Controller type, and one file for each method: its settings, its design and its law."""
