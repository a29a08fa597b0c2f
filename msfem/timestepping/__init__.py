"""Advancing a system in time: integrators, step controllers, and the loop over them."""
