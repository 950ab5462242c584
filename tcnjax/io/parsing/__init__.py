"""From cells to times, numbers and the roles of the columns."""
