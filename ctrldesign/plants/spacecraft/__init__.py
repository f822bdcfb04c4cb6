"""A hub and its parts, and the design model that planners, estimators and laws see of them."""
