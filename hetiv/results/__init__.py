"""Labelled, immutable views of the estimates."""
