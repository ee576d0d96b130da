"""Reading what a user gives: bounds, keys, the objective and its values, with every message about them."""
