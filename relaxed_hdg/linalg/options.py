"""The solver presets, and how they combine with a user's dictionary and the command line."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.checks import one_of
from .._support.parallel import warn
from .matrices import require_mumps

SolverParameters = str | Mapping[str, Any] | None
Kind = Literal["with mass", "stokes", "oseen"]

INNER_TOLERANCE = 0.1  # the `ksp_rtol` of a trace solve that only serves as a preconditioner
_PIVOTING = ("mumps", "umfpack", "klu", "superlu", "mkl_pardiso")
_STOPPING = {"ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it"}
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
DEGREE_SPLIT_KEYS = ("fieldsplit_low_", "fieldsplit_high_")
# The prefixes of the options that only one split reads. Giving such an option chooses that split.
_SPLITS = {
    "viscous": ("fieldsplit_velocity_", "fieldsplit_pressure_", "pc_fieldsplit_"),
    "mass": ("fieldsplit_tangential_", "fieldsplit_multiplier_"),
    "degree": DEGREE_SPLIT_KEYS,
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
    """The PETSc options of one solver, merged from the command line, a dictionary and defaults.

    The command line wins over the dictionary, and the dictionary over the defaults for the chosen
    PC.

    Parameters
    ----------
    solver_parameters
        "direct", "iterative", or a dictionary of PETSc options without the prefix. None means
        "direct".
    prefix
        The prefix of this solver's options on the command line.
    dim
        The dimension of the mesh, on which the default direct solver depends.
    kind
        The kind of matrix. "with mass" is symmetric with a mass term, as in time steps and
        projections. "stokes" is symmetric without one. "oseen" has convection, and is not
        symmetric.
    rtol
        The default `ksp_rtol`, if the solver iterates.

    Attributes
    ----------
    parameters
        The merged options, without the prefix.
    symmetric
        Whether the kind of matrix is symmetric.
    splits, split
        Whether the PC is a field split, and if so the split's name or "auto".
    factors
        Whether the PC is PETSc's `lu` or `cholesky`.
    pivots
        Whether the PC is a factorisation that pivots, which `BlockLDL` does within its blocks.
    overrules_package
        Whether MUMPS replaces CHOLMOD, which the user has named but which does not pivot.
    read_later
        The prefixes of the keys that the first solve need not read. A solver may set this.

    Raises
    ------
    TypeError
        If the prefix is not a string.
    ValueError
        If the preset or the split is unknown, or if MUMPS is needed and PETSc lacks it.
    """

    key_prefix = ""  # what this solver's keys start with in the user's dictionary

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
        self._given = petsctools.flatten_parameters(given)
        self._dim = dim
        self._rtol = rtol
        self._manager = manager = petsctools.OptionsManager(given, prefix)
        self.options_prefix: str = manager.options_prefix
        self.parameters = dict(manager.parameters)  # from all three sources, as they are now
        self._own = {key: self.parameters[key] for key in manager.to_delete}
        manager.to_delete.clear()  # or -options_left would report them again, on every rank
        self._typed = {key: v for key, v in self.parameters.items() if key not in self._own}
        self._lent: set[str] = set()
        self._unread = set(self._own) - self._displaced()
        self.read_later: tuple[str, ...] = ()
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
        self.splits = pc == "fieldsplit"
        self.factors = pc in ("lu", "cholesky")
        is_direct = self.factors or pc == "python"
        if not is_direct and self._own.get("ksp_type") == "preonly" and self._replaces("pc_type"):
            # The script's `preonly` was meant for the PC that the command line has replaced.
            del self._own["ksp_type"], self.parameters["ksp_type"]
        if self.splits:
            self._split_defaults()
        if is_direct:
            self.add_defaults({"ksp_type": "preonly"})
        else:
            self.add_defaults({"ksp_rtol": rtol})
        if self.factors and (package := package or "mumps") == "mumps":
            require_mumps(f"-{self.options_prefix}pc_factor_mat_solver_type")
            # ICNTL(14) gives MUMPS extra workspace for delayed pivots.
            self.add_defaults({"pc_factor_mat_solver_type": package, "mat_mumps_icntl_14": 100})
        elif self.factors and package == "cholmod":
            # On larger matrices CHOLMOD would choose LLᵀ, but the matrix is not positive definite.
            self.add_defaults({"mat_cholmod_factor": "simplicial"})
        is_ours = pc == "python" and "pc_python_type" not in self.parameters
        self.pivots = is_ours or (self.factors and package in _PIVOTING)

    def _replaces(self, key: str) -> bool:
        """Return whether the command line gives `key` another value than the dictionary does."""
        return key in self._typed and self._typed[key] != self._given.get(key)

    def _displaced(self) -> set[str]:
        """Return the dictionary's keys for the solvers whose PC the command line replaces."""
        replaced = (key for key in self._typed if key.endswith("pc_type") and self._replaces(key))
        prefixes = tuple(key.removesuffix("pc_type") for key in replaced)
        return {key for key in self._own if key.startswith(prefixes)}

    def _choose_pc(self, direct: str) -> str:
        self.add_defaults({"pc_type": direct})
        return self.parameters["pc_type"]

    def of_scalar(self, name: str, steady: bool) -> "ScalarOptions":
        """Return the options of a scalar's solver, which take over the scalar's dictionary keys.

        Parameters
        ----------
        name
            The scalar's name, which follows this solver's prefix. Any character that is no ASCII
            letter or digit becomes an underscore.
        steady
            Whether the solver preconditions a steady solve, instead of serving time steps.

        Raises
        ------
        ValueError
            If the scalar's entry in the dictionary is not itself a dictionary, or if the scalar's
            options ask for a field split.
        """
        key = re.sub(r"\W", "_", name, flags=re.ASCII) + "_"
        if key[:-1] in self._given:
            raise ValueError(
                f"the solver_parameters of {name!r} must be a dictionary, such as "
                f"{{'pc_type': 'mg'}} to iterate, not {self._given[key[:-1]]!r}"
            )
        own = {k.removeprefix(key): v for k, v in self._given.items() if k.startswith(key)}
        for option in own:
            self._own.pop(key + option, None)
            self._unread.discard(key + option)
        kind: Kind = "oseen" if steady else "with mass"
        rtol = INNER_TOLERANCE if steady else self._rtol
        options = ScalarOptions(own, self.options_prefix + key, self._dim, kind, rtol, self.splits)
        options.key_prefix = key
        return options

    def add_defaults(self, parameters: Mapping[str, Any], prefix: str = "") -> None:
        """Add the options that have no value yet.

        Parameters
        ----------
        parameters
            The default values, in a dictionary that may be nested.
        prefix
            A further prefix for their keys, such as that of an inner solver.
        """
        for key, value in petsctools.flatten_parameters(parameters).items():
            if prefix + key not in self.parameters:
                self.parameters[prefix + key] = self._own[prefix + key] = value

    @contextmanager
    def inserted_options(self) -> Iterator[None]:
        """Put the dictionary and the defaults into PETSc's options database for a `with` block.

        Options that the database already has keep their values. The blocks may be nested. Each
        block records which keys have been read, for `warn_of_unread`.
        """
        manager = self._manager
        database = PETSc.Options()
        prefix = self.options_prefix
        outer = manager.parameters, manager.to_delete
        # Looking an option up counts as reading it, so skip those that an outer block has inserted.
        lent = {
            key: value
            for key, value in self._own.items()
            if key not in self._lent and prefix + key not in database
        }
        manager.parameters, manager.to_delete = lent, set(lent)
        self._lent.update(lent)
        try:
            with manager.inserted_options():
                if self.splits:
                    database.hasName(prefix + "split")  # so that the option counts as read
                try:
                    yield
                finally:
                    self._unread = {key for key in self._unread if not database.used(prefix + key)}
        finally:
            self._lent.difference_update(lent)
            manager.parameters, manager.to_delete = outer

    def warn_of_unread(self, comm: MPI.Comm, starts: tuple[str, ...] | None = None) -> None:
        """Warn once of each key of the dictionary that no rank has read. Collective.

        Parameters
        ----------
        comm
            The communicator of the solver. The solver must have been applied.
        starts
            The prefixes of the keys that should have been read by now. By default all keys are
            checked, except those that start with one of `read_later`.
        """
        if starts is None:
            due = {key for key in self._unread if not key.startswith(self.read_later)}
        else:
            due = {key for key in self._unread if key.startswith(starts)}
        self._unread -= due
        if not (keys := sorted(set.intersection(*comm.allgather(due)))):
            return
        names = ", ".join(repr(self.key_prefix + key) for key in keys)
        remedy = "Check the spelling, and that this solver has the part or the scalar that is meant"
        if self.options_prefix and any(key.startswith(self.options_prefix) for key in keys):
            remedy = f"Only the command line takes the prefix {self.options_prefix}"
        elif self.parameters.get("ksp_type") == "preonly" and _STOPPING.issuperset(keys):
            remedy = "This solver is direct, and has no iteration to stop"
        warn(comm, f"nothing has read {names} in solver_parameters. {remedy}")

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
    """The PETSc options of a scalar's solver, which by default iterates if the flow's solver does.

    Parameters
    ----------
    given
        The scalar's part of the user's dictionary, without the scalar's name in the keys.
    prefix, dim, kind, rtol
        As for `SolverOptions`.
    iterates
        Whether the flow's solver is a field split.

    Attributes
    ----------
    leaves_pc_open
        Whether the solver iterates and no option names its PC. `ScalarTraceSolver` then chooses a
        PC for each matrix.
    """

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
