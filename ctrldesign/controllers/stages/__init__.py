"""The stages of one sample, from the measurement to the command, in the order of `chain.py`."""
