"""What is asked of a plant, by subject. The defaults suit a state that is a plain vector."""
