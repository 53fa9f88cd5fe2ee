"""SciPy's spellings."""
