"""What an operator tells of a source, beyond the mean solution."""
