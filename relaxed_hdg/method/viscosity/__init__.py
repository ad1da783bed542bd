"""A viscosity that varies: in space, with scalars, or with the shear rate."""
