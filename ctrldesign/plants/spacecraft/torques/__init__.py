"""The outside torques, one a file."""
