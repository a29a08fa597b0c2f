"""The fine mesh: coefficients at its quadrature points, and assembly on any set of cells."""
