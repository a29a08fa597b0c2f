"""The fine mesh, the terms of the weak form, and their assembly on any set of cells."""
