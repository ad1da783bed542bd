"""Static condensation, the trace KSP and its preconditioners."""
