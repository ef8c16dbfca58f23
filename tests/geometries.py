"""Small geometry files, written as other programs write them."""

from pathlib import Path

import numpy as np

from brpa_mpi.job.build import build_problem
from brpa_mpi.job.keys import parse_settings
from brpa_mpi.parallel.team import team_of

OH = [("O", 0, 0, 0), ("H", 0, 0, 0.97)]
O2 = [("O", 0, 0, 0), ("O", 0, 0, 1.208)]


def xyz(atoms, comment=""):
    return f"{len(atoms)}\n{comment}\n" + "".join(" ".join(map(str, a)) + "\n" for a in atoms)


def v2000(atoms, bonds, properties="", dimensions="3D"):
    """An atom is its symbol, x, y and z, and perhaps a charge code."""
    rows = ["", f"     RDKit          {dimensions}", ""]
    rows.append(f"{len(atoms):3}{len(bonds):3}  0  0  0  0  0  0  0  0999 V2000")
    for symbol, x, y, z, *code in atoms:
        rows.append(f"{x:10.4f}{y:10.4f}{z:10.4f} {symbol:3} 0{sum(code):3}" + "  0" * 10)
    rows += [f"{first:3}{second:3}{order:3}  0" for first, second, order in bonds]
    return "\n".join(rows) + f"\n{properties}M  END\n"


def v3000(atoms, bonds):
    """An atom is its symbol, x, y and z, and perhaps options such as CHG=-1."""
    rows = ["BEGIN CTAB", f"COUNTS {len(atoms)} {len(bonds)} 0 0 0", "BEGIN ATOM"]
    for index, (symbol, x, y, z, *options) in enumerate(atoms, 1):
        rows += [f"{index} {symbol} {x} {y} -", " ".join([str(z), "0", *options])]
    rows += ["END ATOM", "BEGIN BOND"]
    rows += [f"{index} {order} {a} {b}" for index, (a, b, order) in enumerate(bonds, 1)]
    table = "".join(f"M  V30 {row}\n" for row in [*rows, "END BOND", "END CTAB"])
    return (
        f"name\n  program           3D\n\n  0  0  0     0  0            999 V3000\n{table}M  END\n"
    )


def pdb(atoms):
    """An atom is its symbol, x, y and z, and perhaps a charge such as 1-."""
    return "".join(
        f"HETATM{index:5}  {symbol:3} UNL     1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00"
        f"{symbol:>12}{''.join(charge)}\n"
        for index, (symbol, x, y, z, *charge) in enumerate(atoms, 1)
    )


def polygon(symbols, bond=1.39):
    """A regular ring in the xy plane."""
    angles = 2 * np.pi * np.arange(len(symbols)) / len(symbols)
    points = bond / (2 * np.sin(angles[1] / 2)) * np.exp(1j * angles)
    return [(symbol, z.real, z.imag, 0) for symbol, z in zip(symbols, points, strict=True)]


def with_hydrogens(ring, bare=()):
    """One hydrogen atom outside each atom of a `polygon`, but for the `bare` ones."""
    scale = 1 + 1.05 / np.hypot(*ring[0][1:3])
    outer = [("H", scale * x, scale * y, 0) for _, x, y, _ in ring]
    return ring + [atom for index, atom in enumerate(outer) if index not in bare]


def saved(text):
    """Write `text` to a file whose extension suits it. Collective."""
    path = Path("a.sdf" if "M  END" in text else "a.pdb" if "HETATM" in text else "a.xyz")
    team_of().barrier()
    team_of().on_root(lambda: path.write_text(text))
    return path


def problem_of(text, **settings):
    settings = {"input": str(saved(text)), "method": "hf"} | settings
    return build_problem(parse_settings(settings, str), team_of())
