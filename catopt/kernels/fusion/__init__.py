"""Block descent under a fusion penalty, and the refit of a partition."""
