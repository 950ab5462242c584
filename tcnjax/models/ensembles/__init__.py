"""Models that hold several members within one network."""
