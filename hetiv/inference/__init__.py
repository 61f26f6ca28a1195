"""Covariances, resampling, hypothesis tests and diagnostics."""
