"""A viscosity that varies: in space, with scalars, or with the shear rate.

The notation is that of `method/forms.py`. In the axes of arrays, "point" is a quadrature point of
`viscosity_rule`, and "entry" is one of the d² entries of a tensor.
"""
