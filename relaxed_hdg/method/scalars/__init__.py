"""Transported scalars: their diffusion, transport, data and buoyancy."""
