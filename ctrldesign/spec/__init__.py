"""Text to checked SI numbers: TOML, units, tables and located messages."""
