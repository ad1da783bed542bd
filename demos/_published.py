"""Published values.

"The paper" is Lederer, Lehrenfeld and Schöberl, Hybrid Discontinuous Galerkin methods with relaxed
H(div)-conformity for incompressible flows, Part II. The others are as public codes quote them.
"""

# Table 1: the H¹ errors of u and Ru for (B), and then for (PR), by degree.
KOVASZNAY = {
    2: (2.658e00, 2.830e00, 2.698e00, 2.936e00),
    3: (8.074e-01, 8.416e-01, 8.209e-01, 8.540e-01),
    4: (2.002e-01, 2.186e-01, 2.024e-01, 2.251e-01),
    5: (4.093e-02, 4.195e-02, 4.120e-02, 4.239e-02),
    6: (6.614e-03, 7.033e-03, 6.654e-03, 7.218e-03),
    7: (1.016e-03, 1.037e-03, 1.018e-03, 1.041e-03),
    8: (1.204e-04, 1.258e-04, 1.207e-04, 1.278e-04),
    9: (1.477e-05, 1.511e-05, 1.478e-05, 1.514e-05),
    10: (1.385e-06, 1.433e-06, 1.386e-06, 1.446e-06),
    11: (1.411e-07, 1.449e-07, 1.411e-07, 1.451e-07),
    12: (1.097e-08, 1.131e-08, 1.097e-08, 1.137e-08),
    13: (9.706e-10, 1.005e-09, 9.711e-10, 1.006e-09),
    14: (2.849e-10, 2.846e-10, 2.843e-10, 2.841e-10),
}

# Tables 2 and 3: min drag, max drag, min lift, max lift. A run that is missing was unstable.
CYLINDER_TABLES = {
    ("conforming", 1): (3.17333, 3.27235, -1.28070, 1.24278),
    ("conforming", 2): (3.19328, 3.27049, -1.12091, 1.06915),
    ("conforming", 3): (3.15947, 3.21889, -0.99119, 0.96102),
    ("conforming", 4): (3.16296, 3.22534, -1.01412, 0.97993),
    ("conforming", 5): (3.16430, 3.22739, -1.01971, 0.98490),
    ("conforming", 6): (3.16445, 3.22768, -1.02080, 0.98622),
    ("conforming", 7): (3.16447, 3.22775, -1.02112, 0.98641),
    ("a", 2): (3.12686, 3.16567, -0.78535, 0.67282),
    ("a", 3): (3.16195, 3.21964, -0.96789, 0.92727),
    ("a", 4): (3.15877, 3.21833, -0.98584, 0.95490),
    ("a", 5): (3.16450, 3.22763, -1.01952, 0.98540),
    ("a", 6): (3.16435, 3.22741, -1.01924, 0.98528),
    ("a", 7): (3.16456, 3.22787, -1.02136, 0.98675),
    ("c", 1): (3.04238, 3.04275, -0.03436, 0.00000),
    ("c", 2): (3.14446, 3.18840, -0.84198, 0.74117),
    ("c", 3): (3.15367, 3.20991, -0.96388, 0.93729),
    ("c", 4): (3.16178, 3.22313, -1.00620, 0.97330),
    ("c", 5): (3.16415, 3.22700, -1.01831, 0.98403),
    ("c", 6): (3.16441, 3.22755, -1.02019, 0.98586),
    ("c", 7): (3.16450, 3.22777, -1.02115, 0.98648),
    ("d", 1): (2.39203, 2.39217, -0.08916, 0.00000),
    ("d", 2): (3.09619, 3.13262, -0.77702, 0.75239),
    ("d", 3): (3.15384, 3.21151, -0.97126, 0.94502),
    ("d", 4): (3.16283, 3.22521, -1.01491, 0.98144),
    ("d", 5): (3.16403, 3.22701, -1.01870, 0.98405),
    ("d", 6): (3.16433, 3.22751, -1.02032, 0.98586),
    ("d", 7): (3.16445, 3.22771, -1.02101, 0.98631),
}

_EXTREMES = "min drag", "max drag", "min lift", "max lift", "Strouhal"
CYLINDER = {
    "2D-1": {"reference": {"drag": 5.57953523384, "lift": 0.010618948146, "Δp": 0.11752016697}},
    "2D-2": {
        "paper, k = 7": dict(zip(_EXTREMES, CYLINDER_TABLES["conforming", 7])),
        "FeatFlow": dict(zip(_EXTREMES, (3.16426, 3.22739, -1.02130, 0.98657, 0.30184))),
    },
    "2D-3": {
        "John": {
            "max drag": 2.95092,
            "time of max drag": 3.936,
            "max lift": 0.4779,
            "time of max lift": 5.693,
            "Δp": -0.1116,
        }
    },
}

CYLINDER_3D = {"drag": 6.185333, "lift": 0.009401}  # 3D-1Z, Braack and Richter

# Re = 1000, Botella and Peyret: each extremum on a centre line, and where on the line it is.
CAVITY = {
    "min u": (-0.3885698, 0.1717),
    "max v": (0.3769447, 0.1578),
    "min v": (-0.5270771, 0.9092),
}

# NACA 0012 at Re = 1000, by angle. They depend on the domain, and are good to a few per cent.
AIRFOIL = {
    0: {"Di Ilio": {"drag": 0.119}, "Kouser": {"drag": 0.121}},
    10: {"Kouser, from a plot": {"drag": 0.165, "lift": 0.414}},
}

# The Nusselt number of the heated cavity at Pr = 0.71, by Rayleigh number (Hortmann; Le Quéré).
HEATED_CAVITY = {1e4: 2.24475, 1e5: 4.52164, 1e6: 8.8252, 1e7: 16.523}

# Between no-slip plates.
ONSET = {"rayleigh": 1707.762, "wavenumber": 3.117}

# Blankenbach et al., by case: the fall of the viscosity, the Nusselt number, and the rms speed.
BLANKENBACH = {"1a": (1, 4.884409, 42.864947), "2a": (1000, 10.066, 480.4334)}

# -dE/dt of the vortex at Re = 1600, from the High-Order CFD Workshop's spectral run on 512³ points.
TAYLOR_GREEN = {
    "rates": {2: 7.07564e-4, 3: 1.126517e-3, 4: 2.066236e-3, 5: 4.127097e-3},
    "peak": (8.97, 0.0128575),
}
