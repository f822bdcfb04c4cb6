"""What a spec's `method` can name, one file or folder each."""
