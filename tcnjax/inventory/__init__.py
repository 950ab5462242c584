"""From paths of demand to orders, and their replay on history."""
