"""The user's function: tracing it, reading its values, or calling it on the host."""
