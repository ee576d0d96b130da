"""What is done between the slices of a search."""
