from catopt.kernels.bounds.atoms import Atoms

class Mixture(Atoms):
    relaxed: float
