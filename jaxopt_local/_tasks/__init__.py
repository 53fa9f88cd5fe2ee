"""From checked arguments to a task for the engine, and from its outcome to a result."""
