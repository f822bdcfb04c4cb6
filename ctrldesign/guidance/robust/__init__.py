"""Slews whose feedforward is designed round the closed loop, for a range of modal frequencies."""
