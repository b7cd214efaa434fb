"""Lower bounds on the optimum, and the certificates that record them."""
