"""A likelihood of the raw outputs, value by value, with weights that all values share."""
