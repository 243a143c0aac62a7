"""Bundled scenarios and the data they need."""
