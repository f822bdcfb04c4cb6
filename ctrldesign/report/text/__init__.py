"""Users' text in any script: its direction, its fonts, and its labels in figures."""
