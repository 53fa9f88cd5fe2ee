"""The user's function in its role, with its derivatives."""
