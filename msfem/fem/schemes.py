"""The two discretisations in space: plain Galerkin, and the monotone scheme."""


class GalerkinScheme:
    """Piecewise linear or multilinear elements with Gauss quadrature.

    Attributes:
        keeps_bounds: Whether M is diagonal and A is meant to be an M-matrix.
    """

    keeps_bounds = False


class MonotoneScheme(GalerkinScheme):
    """Lumped masses and exponentially fitted convection."""

    keeps_bounds = True
