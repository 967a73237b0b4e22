"""Read a lab's tables."""
