"""What a study asks for, and the verdicts on its runs."""
