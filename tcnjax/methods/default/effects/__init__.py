"""What the series of a table say about each other: shared effects and cold starts."""
