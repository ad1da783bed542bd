"""Every C file, its loader, and the choice of vector width."""
