"""Is this point a solution? One check for each kind of problem."""
