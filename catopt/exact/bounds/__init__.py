"""Relaxations that bound the objective over a set of partitions."""
