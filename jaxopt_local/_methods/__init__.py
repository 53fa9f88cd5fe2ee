"""The methods: mathematics on a flat real vector."""
