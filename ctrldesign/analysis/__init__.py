"""Rest points, poles, margins and robust stability of the loop that flies."""
