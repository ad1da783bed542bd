"""Probes, ParaView, CSV, checkpoints and progress."""
