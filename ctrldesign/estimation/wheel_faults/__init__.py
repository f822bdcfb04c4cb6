"""The filters that watch one reaction wheel, for `fault_detection.py`."""
