"""A run of `compress`: its request, its plan, its rounds of samples and its checkpoint."""
