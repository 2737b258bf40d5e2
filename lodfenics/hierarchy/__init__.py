"""From a user's mesh to nested partitions of a fine mesh, and their Haar basis."""
