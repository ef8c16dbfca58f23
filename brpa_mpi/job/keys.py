"""The settings of a job: one table that defines both the keys of a TOML file and the flags."""

import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.formats.text import at_line, read_text
from brpa_mpi.job import values
from brpa_mpi.scf.methods import METHODS
from brpa_mpi.scf.options import ALGORITHMS, Options

Settings = dict[str, Any]


@dataclass(frozen=True)
class Key:
    group: str  # "system" and "method" keys define the result; "run" keys do not
    parse: Callable[[Any], Any]
    help: str
    models: tuple[str, ...] = ()  # that take it; all inputs if empty


def _path(value: Any) -> Path:
    if "\0" in values.text(value) or len(value) > 4000:
        raise ValueError("this is no valid path")
    return Path(value.strip()).expanduser() if value.startswith("~/") else Path(value.strip())


def _switch_or_name(value: Any) -> bool | str:
    try:
        return values.switch(value)
    except ValueError:
        return values.name(value)


MODELS = ("hydrogen", "hubbard", "ppp")
_MOLECULE, _HUBBARD, _PPP = ("molecule",), ("hubbard",), ("ppp",)
GAS = "electron-gas"
_GAS, _CRYSTAL, _IN_BASIS = (GAS,), ("crystal",), ("molecule", "crystal")
_ALL_BUT_GAS = (*MODELS, *_IN_BASIS, "FCIDUMP", "matrix")
_WHOLE_NUMBERS = values.several(values.whole)
KEYS = {
    "input": Key("system", _path, "a geometry, an FCIDUMP, or matrices in .npz or HDF5"),
    "frame": Key("system", values.whole, "which frame of the geometry, from 1", MODELS + _IN_BASIS),
    "charge": Key("system", values.whole, "electrons to remove (default 0)", _ALL_BUT_GAS),
    "spin": Key(
        "system", values.whole, "2S, up less down electrons (default: the lowest)", _ALL_BUT_GAS
    ),
    "model": Key("system", values.name, ", ".join(MODELS + _GAS), MODELS + _GAS),
    "lattice": Key(
        "system",
        values.name,
        "ring, chain, ladder, square, triangular, honeycomb, kagome, cubic",
        MODELS,
    ),
    "size": Key("system", _WHOLE_NUMBERS, "cells along each axis, as 8x6", MODELS),
    "periodic": Key("system", values.several(values.switch), "for all axes, or each", MODELS),
    "bond": Key("system", values.length, "the lattice's bond length", MODELS),
    "alternation": Key("system", values.real, "relative, of a ring's or chain's bonds", MODELS),
    "vacancies": Key("system", _WHOLE_NUMBERS, "sites to remove, from 0", MODELS),
    "kmesh": Key("system", _WHOLE_NUMBERS, "k-points along each axis, as 3x3x3", MODELS + _CRYSTAL),
    "kshift": Key("system", values.several(values.switch), "shift kmesh by half a step", _CRYSTAL),
    "electrons": Key("system", values.whole, "of the electron gas: 14, 38, 54, ...", _GAS),
    "rs": Key("system", values.radius, "its density parameter, in bohr", _GAS),
    "cutoff": Key("system", values.whole, "the largest n.n of its plane waves", _GAS),
    "u": Key("system", values.energy, "on-site interaction", _HUBBARD + _PPP),
    "t": Key("system", values.energy, "hopping", _HUBBARD + _PPP),
    "t2": Key("system", values.energy, "hopping between second neighbours", _HUBBARD),
    "v": Key("system", values.energy, "interaction between neighbours", _HUBBARD),
    "v_range": Key("system", values.real, "v / d acts up to this distance d, in bonds", _HUBBARD),
    "disorder": Key("system", values.energy, "width of the random site energies", _HUBBARD),
    "seed": Key("system", values.whole, "of the disorder (default 0)", _HUBBARD),
    "slope": Key("system", values.slope, "fall of the hopping with length, as '2.9 eV/A'", _PPP),
    "interaction": Key("system", values.name, "ohno or mataga-nishimoto", _PPP),
    "basis": Key(
        "system",
        values.basis,
        "a PySCF basis, which makes the input a molecule; repeat it as I=def2-svp for an element; "
        "cc-pv[tq]z gives the basis-set limit",
        _IN_BASIS,
    ),
    "cartesian": Key("system", values.switch, "take 6 d and 10 f functions", _MOLECULE),
    "auxbasis": Key("system", values.name, "an RI basis, or exact (default: its own)", _IN_BASIS),
    "density_fit": Key(
        "system", _switch_or_name, "fit J and K, in this JK basis (default: its own)", _IN_BASIS
    ),
    "ecp": Key("system", values.name, "an ECP name, or none (default: the basis's)", _IN_BASIS),
    "pseudo": Key("system", values.name, "a crystal's pseudopotential, as gth-pade", _CRYSTAL),
    "reference": Key(
        "system",
        values.name,
        "hf (default), rohf, a functional, or kinetic for the gas",
        _IN_BASIS + _GAS,
    ),
    "fragments": Key(
        "system", _WHOLE_NUMBERS, "atoms in each, as 3,3, for an interaction energy", _MOLECULE
    ),
    "fragment_charges": Key("system", _WHOLE_NUMBERS, "one for each (default 0)", _MOLECULE),
    "fragment_spins": Key("system", _WHOLE_NUMBERS, "2S of each (default: lowest)", _MOLECULE),
    "method": Key("method", values.name, ", ".join(METHODS) + " (default brpa)"),
    "algorithm": Key("method", values.name, ", ".join(ALGORITHMS)),
    "tol": Key("method", values.energy, "error per electron, 1e-4 to 1e-9 (default 1e-7)"),
    "unrestricted": Key("method", values.switch, "search for a broken-symmetry solution"),
    "frozen": Key("method", values.frozen, "core, a count of orbitals, or a list such as 0,1,9"),
    "singles": Key("method", values.switch, "add the renormalised singles"),
    "verify": Key("method", values.switch, "check the direct RPA energy by the ACFD integral"),
    "max_cycle": Key("run", values.whole, "most correlated cycles in this run (default 100)"),
    "output": Key("run", _path, "the HDF5 file for checkpoints and the result"),
    "molden": Key("run", _path, "a Molden file for the final orbitals", _MOLECULE),
    "max_memory": Key("run", values.memory, "for each rank, as 2GB (default: the job's limit)"),
    "max_time": Key("run", values.duration, "stop with a checkpoint after this, as 30m"),
    "checkpoint_interval": Key("run", values.duration, "inside long loops (default 5m)"),
    "scan": Key("run", values.text, "frames, or values of one key: u=1,2,4 or 'bond=1:2:5 bohr'"),
}


def parse_settings(raw: Mapping[str, Any], where: Callable[[str], str]) -> Settings:
    """Check each key and value. `where(key)` opens a message about that key."""
    settings: Settings = {}
    for spelling, value in raw.items():
        key = spelling.strip().lower().replace("-", "_")
        try:
            if key not in KEYS:
                raise unknown_choice("key", spelling, KEYS)
            if key in settings:
                raise ValueError("given twice")
            settings[key] = KEYS[key].parse(value)
        except ValueError as error:
            raise InputError(f"{where(spelling)}: {error}") from None
    return settings


def read_job(path: Path) -> Settings:
    """Tables only group keys, but for one of bases by element. Paths are relative to the file."""
    text = read_text(path, 1e6)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = 'Text takes straight quotes, as in bond = "1.8 bohr"'
        raise InputError(f"{path}: not valid TOML: {error}. {hint}") from None

    def line_of(key: str) -> int:
        found = re.search(rf"""(?:^|[{{,.])[ \t]*["']?{re.escape(key)}["']?[ \t]*=""", text, re.M)
        return text.count("\n", 0, found.end() if found else 0) + 1

    raw: dict[str, Any] = {}
    for outer, content in document.items():
        is_group = isinstance(content, dict) and not _is_basis_table(outer, content)
        for key, value in content.items() if is_group else [(outer, content)]:
            if key in raw:
                raise at_line(path, line_of(key), f"{key} is given twice")
            raw[key] = value
    settings = parse_settings(raw, lambda key: f"{path}, line {line_of(key)}: {key}")
    for key in ("input", "output", "molden"):
        if key in settings:
            settings[key] = path.parent / str(settings[key]).replace("\\", "/")
    return settings


def _is_basis_table(name: str, table: Mapping[str, Any]) -> bool:
    """A table named basis may also just group keys. U and V are elements as well as keys."""
    keys = [key for key in table if key.lower().replace("-", "_") in KEYS]
    return name.lower() == "basis" and bool(table) and all(map(values.is_element, keys))


def overridden(job: Settings, flags: Settings) -> Settings:
    """Flags replace a job file's values. A basis for some elements alone replaces only theirs."""
    combined = job | flags
    if isinstance(own := flags.get("basis"), dict) and "default" not in own and "basis" in job:
        given = job["basis"]
        combined["basis"] = (given if isinstance(given, dict) else {"default": given}) | own
    return combined


def options_of(settings: Settings) -> Options:
    """A frozen "core" is left out: it is counted once the atoms are known."""
    names = [f.name for f in fields(Options) if f.name in settings]
    return Options(**{x: settings[x] for x in names if (x, settings[x]) != ("frozen", "core")})
