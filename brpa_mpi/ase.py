"""An ASE calculator: `atoms.calc = BRPACalculator(basis="cc-pvdz", method="rpa+sosex")`."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from ase.calculators.calculator import Calculator, all_changes
from ase.units import Hartree

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import Atoms, from_ase, statements_of_ase
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.job.build import build_problem
from brpa_mpi.job.composite import is_composite, run_composite
from brpa_mpi.job.keys import Settings, options_of, parse_settings
from brpa_mpi.job.planning import admission, memory_for_rank
from brpa_mpi.job.session import calculate
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import team_of
from brpa_mpi.result import Result

__all__ = ["BRPACalculator"]

_FILE_KEYS = (
    "input",
    "frame",
    "lattice",
    "output",
    "molden",
    "scan",
    "max_time",
    "checkpoint_interval",
)


def _mesh_settings(kpts: Any, atoms: Any) -> Settings:
    from ase.calculators.calculator import kpts2ndarray

    try:
        points = np.array(kpts2ndarray(kpts, atoms), float).reshape(-1, 3)
    except (TypeError, ValueError, AssertionError) as error:
        raise InputError(f"kpts {kpts!r} is not a mesh that ASE knows: {error}") from None
    mesh, _ = Mesh.of(points)
    return {"kmesh": list(mesh.shape), "kshift": list(mesh.shift)}


class BRPACalculator(Calculator):
    """Energies in eV, for a molecule or a crystal (`basis=`), or a model (`model=`).

    Keywords are those of a job file, with its units: `tol=1e-7` is in hartree, and
    `u="10 eV"` names its own. `result` holds the last full Result, in hartree.
    With `fragments`, the energy is that of the complex, and `result` has `e_interaction`.
    A crystal needs `kpts` in ASE's sense: (2, 2, 2) is Monkhorst and Pack's mesh, without Gamma.

    Unless keywords give them, the charge and spin are the sums of the atoms' initial charges and
    magnetic moments, or what `atoms.info` holds under keys such as `charge` and `multiplicity`.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy"]
    discard_results_on_any_change = True

    def __init__(self, *, comm: Any = None, **settings: Any) -> None:
        self._comm = comm
        self.result: Result | None = None
        super().__init__(**settings)
        self._settings()

    def _settings(self) -> Settings:
        given = {key: value for key, value in self.parameters.items() if value is not None}
        if given.pop("kpts", None) is not None and {"kmesh", "kshift"} & set(given):
            raise InputError("give either kpts, or kmesh and kshift")
        settings = parse_settings(given, lambda key: key)
        if unusable := [key for key in _FILE_KEYS if key in settings]:
            raise InputError(f"{unusable[0]} is for job files, not for the calculator")
        options_of(settings)
        return settings

    def calculate(
        self,
        atoms: Any = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.result, self.results = None, {}
        team, settings = team_of(self._comm), self._settings()
        if (kpts := self.parameters.get("kpts")) is not None:
            settings |= _mesh_settings(kpts, self.atoms)
        structure, limit = team.on_root(lambda: from_ase(self.atoms)), settings.get("max_memory")

        def run(own: Settings, members: Atoms) -> Result:
            problem = build_problem(own, team, members)
            runtime = Runtime(team, max_memory=memory_for_rank(team, limit))
            return calculate(problem, runtime, admit=admission(problem.setup, runtime, limit))

        if is_composite(settings):
            self.result = run_composite(settings, team, run, structure)
        else:
            self.result = run(settings, structure)
        energy = self.result.e_tot * Hartree
        self.results = {"energy": energy, "free_energy": energy}

    def check_state(self, atoms: Any, tol: float = 1e-15) -> list[str]:
        """ASE does not compare `info`, which may hold the charge and the spin."""
        changes: list[str] = super().check_state(atoms, tol)
        if not changes and statements_of_ase(atoms) != statements_of_ase(self.atoms):
            return ["info"]
        return changes
