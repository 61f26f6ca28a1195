"""One table model with its renderers, and plots."""
