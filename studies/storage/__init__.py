"""The result folder and the counts in it."""
