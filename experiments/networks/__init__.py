"""Variants of the papers' networks that only their studies need."""
