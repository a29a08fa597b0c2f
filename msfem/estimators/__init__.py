"""Estimating the error of a run, and choosing what to try next."""
