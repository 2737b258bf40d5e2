"""The numbers of an operator, and the files of operators and checkpoints."""
