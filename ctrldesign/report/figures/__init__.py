"""Figures as SVG. Their text stays text, and Typst sets it, in any script."""
