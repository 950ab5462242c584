"""Series on a time grid: the table, its history and plan, and their encoding. No JAX."""
