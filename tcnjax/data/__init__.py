"""Files and frames to a Panel. Nothing here imports JAX."""
