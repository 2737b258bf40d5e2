"""What an operator consists of: the cross, what is built on it, and its file."""
