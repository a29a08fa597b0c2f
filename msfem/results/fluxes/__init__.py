"""Fluxes through named parts, and the conservative flow of a pressure."""
