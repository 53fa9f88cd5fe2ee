"""Front doors: check the input, choose the method, build the result."""
