"""The C kernels, their loader, and the choice of vector width.

The kernels vectorise across cells. A batch is a set of cells that are processed together, with one
cell in each lane of a vector register. A table that all cells share is stored in panels, which are
groups of rows whose sums fit in the registers.
"""
