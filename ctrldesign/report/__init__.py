"""The PDF report. It reads findings and computes nothing."""
