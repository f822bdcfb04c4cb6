"""The sampled closed loop, and the scenarios that it flies."""
