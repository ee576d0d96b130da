"""Saving runs to a file, and reading the files of every release."""
