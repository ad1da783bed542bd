"""The solution at one time, the pressure and forces recovered from it, and its means over time."""
