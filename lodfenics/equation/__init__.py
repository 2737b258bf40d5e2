"""The equation on the fine mesh: its forms, boundary data, sources and plain solver."""
