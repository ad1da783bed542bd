"""Output of results: probes, means over time, ParaView, CSV, checkpoints and a progress bar."""
