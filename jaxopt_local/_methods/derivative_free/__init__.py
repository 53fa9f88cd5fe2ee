"""Methods that need only function values."""
