"""Methods for a smooth function with a non-smooth term."""
