"""Linear algebra: written out for small systems on the CPU, XLA's own otherwise."""
