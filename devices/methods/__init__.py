"""A plan's selector, estimator and motion model, as instances that are held to account."""
