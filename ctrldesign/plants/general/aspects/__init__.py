"""What the spec of a linear or an equations plant says of each aspect."""
