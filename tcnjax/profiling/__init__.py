"""What a model's programs cost, and whether a device runs them right."""
