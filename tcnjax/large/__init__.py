"""Tables that are larger than memory: a fit on a sample, and forecasts part by part."""
