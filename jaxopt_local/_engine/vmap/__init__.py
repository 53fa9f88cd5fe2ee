"""How a solve runs in a batch."""
