"""The boundary: pytrees, dtypes, closures and derivatives of the user's function."""
