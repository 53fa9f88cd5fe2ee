"""The public functions: check the input, choose the method, run the engine."""
