"""The offline stage: a problem projected on a basis."""
