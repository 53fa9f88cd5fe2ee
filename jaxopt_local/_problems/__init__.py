"""Test problems with starts and known minima."""
