"""The result of a run: applying, reconstructing, storing and printing it."""
