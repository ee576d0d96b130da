"""What wide batches buy, where a search costs its rounds."""
