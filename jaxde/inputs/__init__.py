"""Reading all that is shaped like a point, and keys, with every message about them."""
