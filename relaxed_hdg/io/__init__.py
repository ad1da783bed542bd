"""Meshes in, results out. Import these from `relaxed_hdg`."""
