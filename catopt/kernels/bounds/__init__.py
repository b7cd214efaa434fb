"""The relaxations that bound a node of the tree."""
