"""The mixed-integer formulation of `L0Fusion`, and its solvers.

It imports nothing itself: the solvers' process loads this package, and needs only NumPy.
"""
