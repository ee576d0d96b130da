"""One run as a state machine, and what it records."""
