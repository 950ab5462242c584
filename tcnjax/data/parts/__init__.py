"""A table that is larger than memory, as parts that each hold whole series."""
