"""What is kept on disk between commands: compiled code, and results that an edit leaves as they were."""
