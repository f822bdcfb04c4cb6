"""References for a law to track: minimum-time plans, smooth profiles, shapers, reachability."""
