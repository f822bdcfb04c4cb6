"""A hub with wheels or torquers, flexible modes and an orbit."""
