"""VTK and XDMF series, archives, and files that a crash cannot damage."""
