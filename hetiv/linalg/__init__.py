"""Least squares with varying and common columns, on arrays."""
