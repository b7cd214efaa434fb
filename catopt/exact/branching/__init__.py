"""Branching rules: which question divides a node."""
