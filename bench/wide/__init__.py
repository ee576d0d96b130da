"""What wide batches buy, where a search costs its rounds. The tables are in docs/wide.md."""
