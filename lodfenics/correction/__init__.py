"""From the mean of the samples to an operator with the fine mesh's resolution."""
