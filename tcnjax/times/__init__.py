"""Regular time grids, and finding the one that a column of times shows."""
