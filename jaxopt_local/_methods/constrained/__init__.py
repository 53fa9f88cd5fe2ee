"""Methods for general constraints."""
