"""A solution at one time, and what is recovered from it."""
