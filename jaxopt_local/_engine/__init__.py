"""What every method gets for free: implicit derivatives, batching and the loop."""
