"""The discretisation: forms.py states the method in UFL, and the other modules evaluate it fast.

Arrays are described by their axes, as in [cell, function]. The usual axes are:

    cell             the cells that this rank owns, or those that a `cells` argument selects
    side             a facet as one cell sees it; after a cell axis, that cell's d + 1 sides
    boundary side    the sides on the boundary of the domain, in the order of `Boundary.sides`
    function         the velocity's basis functions (see reference_cell.py); a stored velocity has
                     only the divergence-free ones, which come first
    mode             the orthogonal polynomials on a facet or in a cell, in order of degree; the
                     top modes of a facet are those of degree k
    tangential mode  the modes of each of the d - 1 components of û, one component after another
    facet unknown    the modes of λ, followed by the tangential modes

All ranks must call a function that is marked "Collective." together.
"""
