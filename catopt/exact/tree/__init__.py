"""Branch and bound over partitions."""
