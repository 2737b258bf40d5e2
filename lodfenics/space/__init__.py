"""The finite elements on the fine mesh, and their means in a Haar basis."""
