"""From a flight to a run: its histories, and the figures that it is judged by."""
