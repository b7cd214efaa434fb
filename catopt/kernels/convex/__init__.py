"""The inner loops of CAP and of the convex baselines."""
