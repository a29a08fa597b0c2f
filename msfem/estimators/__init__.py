"""Estimators of the error of a run, in space and in time."""
