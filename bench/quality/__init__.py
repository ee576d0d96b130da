"""How good the answers are, and the tuning behind the defaults."""
