"""Derivatives of a run's misfit by its coefficients: the discrete adjoint method."""
