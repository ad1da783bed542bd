"""The presets, and how they combine with a user's dictionary and the command line."""

from collections.abc import Mapping
from typing import Any, Literal

import petsctools
from firedrake.petsc import PETSc

from .._checks import one_of

SolverParameters = str | Mapping[str, Any] | None

_PIVOTING = ("mumps", "umfpack", "klu", "superlu", "mkl_pardiso")
_FIELD_SPLIT = {
    "ksp_type": "fgmres",
    "ksp_max_it": 500,
    "ksp_gmres_restart": 100,
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_velocity": {"ksp_type": "preonly", "pc_type": "mg"},
    "fieldsplit_pressure": {"ksp_type": "preonly", "pc_type": "python"},
    "fieldsplit_pressure_poisson": {"ksp_type": "preonly", "pc_type": "mg"},
    "fieldsplit_tangential": {"ksp_type": "preonly", "pc_type": "none"},
    "fieldsplit_multiplier": {"ksp_type": "preonly", "pc_type": "mg"},
}
# Options that only one of the two splits reads, and that therefore choose it.
_SPLITS = {
    "viscous": ("fieldsplit_velocity_", "fieldsplit_pressure_", "pc_fieldsplit_"),
    "mass": ("fieldsplit_tangential_", "fieldsplit_multiplier_"),
}
_AMG = {"ksp_type": "preonly", "pc_type": "gamg"}
_AMG_LEVELS = {
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 400,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_TWO_LEVELS = {
    "pc_mg_levels": 2,
    "pc_mg_galerkin": "both",
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1},
}


class SolverOptions(petsctools.OptionsManager):
    """The command line wins over the dictionary, and that over the defaults for the chosen PC."""

    def __init__(
        self,
        solver_parameters: SolverParameters,
        prefix: str,
        dim: int,
        kind: Literal["with mass", "stokes", "oseen"],
        rtol: float = 1e-8,
    ) -> None:
        if not isinstance(prefix, str):
            raise TypeError(f"options_prefix must be a string, not {prefix!r}")
        if isinstance(solver_parameters, Mapping):
            given = dict(solver_parameters)
        elif one_of("solver_parameters", solver_parameters or "direct", ("direct", "iterative")):
            given = {"pc_type": "fieldsplit"} if solver_parameters == "iterative" else {}
        super().__init__(given, prefix)

        if any(key.startswith("pc_factor_") for key in self.parameters):
            package = self.parameters.get("pc_factor_mat_solver_type")
            self.add_defaults({"pc_type": "cholesky" if package == "cholmod" else "lu"})
        # BlockLDL needs the mass term, and in 3D the large dense fronts of MUMPS are faster.
        direct = {
            "with mass": "python" if dim == 2 else "cholesky",
            "stokes": "cholesky",
            "oseen": "lu",
        }
        self.add_defaults({"pc_type": direct[kind]})
        pc = self.parameters["pc_type"]
        self.symmetric = kind != "oseen"
        self.splits = pc == "fieldsplit"
        if self.splits:
            self.add_defaults({"ksp_rtol": rtol})
            self._split_defaults()
        elif pc in ("lu", "cholesky", "python"):
            self.add_defaults({"ksp_type": "preonly"})
            if pc != "python" and PETSc.Sys.hasExternalPackage("mumps"):
                self.add_defaults({"pc_factor_mat_solver_type": "mumps"})
            if self.parameters.get("pc_factor_mat_solver_type") == "mumps":
                self.add_defaults({"mat_mumps_icntl_14": 100})  # room for delayed pivots
        else:
            self.add_defaults({"ksp_rtol": rtol})
        package = self.parameters.get("pc_factor_mat_solver_type")
        own = pc == "python" and "pc_python_type" not in self.parameters
        self.pivots = own or (pc in ("lu", "cholesky") and package in _PIVOTING)

    def add_defaults(self, parameters: Mapping[str, Any], prefix: str = "") -> None:
        for key, value in petsctools.flatten_parameters(parameters).items():
            self.set_default_parameter(prefix + key, value)

    def _split_defaults(self) -> None:
        tuned = (n for n, keys in _SPLITS.items() if any(k.startswith(keys) for k in self.parameters))
        split = self.parameters.get("split") or next(tuned, "auto")
        self.split = one_of(f"-{self.options_prefix}split", split, ("auto", *_SPLITS))
        PETSc.Options(self.options_prefix).getString("split", "")  # counts as used
        self.add_defaults(_FIELD_SPLIT)
        for block in ("velocity", "pressure_poisson", "multiplier"):
            prefix = f"fieldsplit_{block}_"
            if self.parameters[prefix + "pc_type"] == "mg":
                self.add_defaults(_TWO_LEVELS, prefix)
                prefix += "mg_coarse_"
                self.add_defaults(_AMG, prefix)
            if self.parameters[prefix + "pc_type"] == "gamg":
                self.add_defaults(_AMG_LEVELS, prefix)
