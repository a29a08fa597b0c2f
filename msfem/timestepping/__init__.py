"""Advancing the projected equations in time."""
