"""The fastest move to rest of any plant whose state is a plain vector."""
