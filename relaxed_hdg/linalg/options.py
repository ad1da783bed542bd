"""The presets, and how they combine with a user's dictionary and the command line."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import petsctools
from firedrake.petsc import PETSc

from .._support.checks import one_of
from .matrices import require_mumps

SolverParameters = str | Mapping[str, Any] | None
Kind = Literal["with mass", "stokes", "oseen"]

INNER_TOLERANCE = 0.1  # of an iterative trace solve that only preconditions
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
    "fieldsplit_low": {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    },
    "fieldsplit_high": {"ksp_type": "preonly"},
}
# Options that only one of the splits reads, and that therefore choose it.
_SPLITS = {
    "viscous": ("fieldsplit_velocity_", "fieldsplit_pressure_", "pc_fieldsplit_"),
    "mass": ("fieldsplit_tangential_", "fieldsplit_multiplier_"),
    "degree": ("fieldsplit_low_", "fieldsplit_high_"),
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


class SolverOptions:
    """The command line wins over the dictionary, and that over the defaults for the chosen PC."""

    def __init__(
        self,
        solver_parameters: SolverParameters,
        prefix: str,
        dim: int,
        kind: Kind,
        rtol: float = 1e-8,
    ) -> None:
        if not isinstance(prefix, str):
            raise TypeError(f"options_prefix must be a string, not {prefix!r}")
        if isinstance(solver_parameters, Mapping):
            given = dict(solver_parameters)
        elif one_of("solver_parameters", solver_parameters or "direct", ("direct", "iterative")):
            given = {"pc_type": "fieldsplit"} if solver_parameters == "iterative" else {}
        self._given, self._dim, self._rtol = petsctools.flatten_parameters(given), dim, rtol
        self._manager = manager = petsctools.OptionsManager(given, prefix)
        self.options_prefix: str = manager.options_prefix
        self.parameters = dict(manager.parameters)  # from all three sources, as they are now
        self._own = {key: self.parameters[key] for key in manager.to_delete}
        self.symmetric = kind != "oseen"

        package = self.parameters.get("pc_factor_mat_solver_type")
        # Steady problems need pivots, and share their prefix with the time steps that do not.
        self.overrules_package = package == "cholmod" and kind != "with mass"
        if self.overrules_package:
            package = self.parameters["pc_factor_mat_solver_type"] = "mumps"
        elif any(key.startswith("pc_factor_") for key in self.parameters):
            self.add_defaults({"pc_type": "cholesky" if package == "cholmod" else "lu"})
        # BlockLDL needs the mass term, and in 3D the large dense fronts of MUMPS are faster.
        direct = {
            "with mass": "python" if dim == 2 else "cholesky",
            "stokes": "cholesky",
            "oseen": "lu",
        }
        pc = self._choose_pc(direct[kind])
        self.splits, self.factors = pc == "fieldsplit", pc in ("lu", "cholesky")
        if self.splits:
            self._split_defaults()
        if self.factors or pc == "python":
            self.add_defaults({"ksp_type": "preonly"})
        else:
            self.add_defaults({"ksp_rtol": rtol})
        if self.factors and (package := package or "mumps") == "mumps":
            require_mumps(f"-{self.options_prefix}pc_factor_mat_solver_type")
            # With room for delayed pivots.
            self.add_defaults({"pc_factor_mat_solver_type": package, "mat_mumps_icntl_14": 100})
        is_ours = pc == "python" and "pc_python_type" not in self.parameters
        self.pivots = is_ours or (self.factors and package in _PIVOTING)

    def _choose_pc(self, direct: str) -> str:
        self.add_defaults({"pc_type": direct})
        return self.parameters["pc_type"]

    def of_scalar(self, name: str, steady: bool) -> "ScalarOptions":
        """Those whose prefix goes on with its name."""
        key = re.sub(r"\W", "_", name, flags=re.ASCII) + "_"
        if key[:-1] in self._given:
            raise ValueError(
                f"the solver_parameters of {name!r} must be a dictionary, such as "
                f"{{'pc_type': 'mg'}} to iterate, not {self._given[key[:-1]]!r}"
            )
        own = {k.removeprefix(key): v for k, v in self._given.items() if k.startswith(key)}
        for option in own:
            self._own.pop(key + option, None)
            self._manager.to_delete.discard(key + option)
        kind: Kind = "oseen" if steady else "with mass"
        rtol = INNER_TOLERANCE if steady else self._rtol
        return ScalarOptions(own, self.options_prefix + key, self._dim, kind, rtol, self.splits)

    def add_defaults(self, parameters: Mapping[str, Any], prefix: str = "") -> None:
        for key, value in petsctools.flatten_parameters(parameters).items():
            if prefix + key not in self.parameters:
                self.parameters[prefix + key] = self._own[prefix + key] = value

    @contextmanager
    def inserted_options(self) -> Iterator[None]:
        """Lends PETSc's database what it lacks of the dictionary and the defaults. It nests."""
        manager, database = self._manager, PETSc.Options()
        outer = manager.parameters, manager.to_delete
        lent = {k: v for k, v in self._own.items() if self.options_prefix + k not in database}
        manager.parameters, manager.to_delete = lent, set(lent)
        try:
            with manager.inserted_options():
                if self.splits:
                    database.hasName(self.options_prefix + "split")  # so that it counts as used
                yield
        finally:
            manager.parameters, manager.to_delete = outer

    def _split_defaults(self) -> None:
        tuned = (
            n for n, keys in _SPLITS.items() if any(k.startswith(keys) for k in self.parameters)
        )
        split = self.parameters.get("split") or next(tuned, "auto")
        self.split = one_of(f"-{self.options_prefix}split", split, ("auto", *_SPLITS))
        self.add_defaults(_FIELD_SPLIT)
        for block in ("velocity", "pressure_poisson", "multiplier"):
            prefix = f"fieldsplit_{block}_"
            self._multigrid_defaults(prefix, self.parameters[prefix + "pc_type"])

    def _multigrid_defaults(self, prefix: str, pc: str) -> None:
        if pc == "mg":
            self.add_defaults(_TWO_LEVELS, prefix)
            prefix += "mg_coarse_"
            self.add_defaults(_AMG, prefix)
            pc = self.parameters[prefix + "pc_type"]
        if pc == "gamg":
            self.add_defaults(_AMG_LEVELS, prefix)


class ScalarOptions(SolverOptions):
    """If the flow's solver iterates, so does a scalar's, with a PC that each matrix chooses."""

    def __init__(
        self, given: dict[str, Any], prefix: str, dim: int, kind: Kind, rtol: float, iterates: bool
    ) -> None:
        self.leaves_pc_open = iterates
        super().__init__(given, prefix, dim, kind, rtol)

    def _choose_pc(self, direct: str) -> str:
        self.leaves_pc_open &= "pc_type" not in self.parameters
        pc = "mg" if self.leaves_pc_open else super()._choose_pc(direct)
        if pc == "fieldsplit":
            raise ValueError(
                f"a scalar has no fields to split; use -{self.options_prefix}pc_type mg"
            )
        if pc not in ("lu", "cholesky", "python"):
            self.add_defaults({key: v for key, v in _FIELD_SPLIT.items() if key.startswith("ksp_")})
        self._multigrid_defaults("", pc)
        return pc
