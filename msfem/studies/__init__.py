"""What takes several solves: convergence studies, and bounds on effective coefficients."""
