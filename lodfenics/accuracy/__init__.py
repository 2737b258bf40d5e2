"""How far an operator is from the truth: plain solves, and estimates built on them."""
