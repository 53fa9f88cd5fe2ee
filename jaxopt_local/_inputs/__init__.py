"""The user's arguments, read and checked."""
