"""The public calls. They check their arguments and hand on the work."""
