"""A forecast's distribution: its quantiles, its paths, its calibration, and mixing several."""
