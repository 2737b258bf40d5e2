"""The diffusion equation: how users state it, and what that means on a mesh."""
