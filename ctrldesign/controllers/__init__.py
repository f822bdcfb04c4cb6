"""The callable: one sample assembled, its saved form, and the analysis of the loop that it closes."""
