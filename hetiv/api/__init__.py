"""The public functions: they choose the estimator and join the steps."""
