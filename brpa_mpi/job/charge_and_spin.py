"""The charge and spin of a geometry: from the settings, else from what its file states."""

from dataclasses import dataclass

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.formats.statements import Pair, Statement
from brpa_mpi.job.keys import Settings

# Two bare integers beyond these are more likely the numbers of a frame and a step.
_LARGEST_BARE_CHARGE, _LARGEST_BARE_MULTIPLICITY = 6, 11


@dataclass(frozen=True)
class State:
    charge: int
    spin: int | None  # 2S; None where nothing gives it
    electrons: int
    notes: tuple[str, ...]

    def settings(self) -> Settings:
        """Only what departs from the defaults, as stating those must not change an identity."""
        charge = {"charge": self.charge} if self.charge else {}
        return charge | ({} if self.spin in (None, self.electrons % 2) else {"spin": self.spin})


def resolve_state(atoms: Atoms, settings: Settings, neutral: int) -> State:
    """`neutral` counts the electrons at charge 0. An ECP removes pairs, and so keeps the parity."""
    statements, remarks = list(atoms.statements), list[str]()
    if atoms.pair:
        if _is_state(atoms.pair, neutral, atoms.source, "charge" in settings):
            statements.append(Statement("charge", atoms.pair.charge, atoms.pair.source))
            statements.append(Statement("multiplicity", atoms.pair.multiplicity, atoms.pair.source))
        else:
            remarks.append(
                f"note          {atoms.pair.source} is not taken for the charge and multiplicity "
                f"of {neutral} electrons; if it is meant so, give --charge and --spin"
            )
    charges = [each for each in statements if each.quantity == "charge"]
    spins = [each for each in statements if each.quantity != "charge"]

    if "charge" in settings:
        charge, charge_origin = settings["charge"], _overruling(charges)
    elif charges:
        charge = _agreed(atoms.source, "charge", charges, [each.value for each in charges])
        charge_origin = f"from {charges[0].source}"
        if charge > neutral:
            raise InputError(f"{atoms.source}: {charges[0].source} exceeds {neutral} electrons")
    else:
        charge, charge_origin = 0, "the default"
    electrons = neutral - charge

    spin, spin_origin = None, "the lowest"
    if "spin" in settings:
        spin, spin_origin = settings["spin"], _overruling(spins)
    elif spins and _is_for_another_charge(spins, charges, charge, neutral):
        spin_origin += f", since {spins[0].source} is for another charge"
    elif spins:
        spin = _agreed(atoms.source, "spin", spins, [_twice_s(each, electrons) for each in spins])
        spin_origin = f"from {spins[0].source}"
        if not _fits(spin, electrons):
            raise InputError(
                f"{atoms.source}: {spins[0].source} gives 2S = {spin}, which {electrons} electrons "
                "cannot have. Correct the file, or overrule it with --charge or --spin"
            )
    notes = (
        f"charge        {charge}, {charge_origin}",
        f"spin          2S = {electrons % 2 if spin is None else spin}, {spin_origin}",
    )
    return State(charge, spin, electrons, (*notes, *remarks))


def molecular_state(atoms: Atoms, settings: Settings) -> State:
    """That of a molecule, which needs every atom in its place."""
    try:
        state = resolve_state(atoms, settings, atoms.electrons())
    except InputError:
        if atoms.drawing:  # missing hydrogens also spoil the electron count, and are the cause
            charge = settings.get("charge", atoms.drawing.charge)
            _require_whole_molecule(atoms, charge, settings.get("spin"))
        raise
    _require_whole_molecule(atoms, state.charge, state.spin)
    return state


def _require_whole_molecule(atoms: Atoms, charge: int, spin: int | None) -> None:
    """Refuse a drawing, or a list of atoms without the hydrogens, in place of a molecule."""
    faults, drawing = [], atoms.drawing
    if drawing and drawing.is_sketch:
        faults.append("is a flat 2D drawing")
    if drawing:
        # A valence that the drawing leaves open may be a charge or a radical given elsewhere.
        explained = abs(charge - drawing.charge) + max(abs(spin or 0) - drawing.unpaired, 0)
        if (implicit := sum(drawing.implicit_hydrogens)) > explained:
            faults.append(f"leaves {implicit} hydrogen{'s' * (implicit > 1)} implicit")
    if atoms.lacks_hydrogens:
        faults.append("lists no hydrogens, though its carbon atoms have open valences")
    if faults:
        raise InputError(
            f"{atoms.source} {' and '.join(faults)}. A molecule needs the 3D position of every "
            "atom, which Open Babel builds with `obabel IN -O OUT.sdf -h --gen3d`. If the atoms "
            "are complete and in place, save them as XYZ"
        )


def _fits(spin: int | None, electrons: int) -> bool:
    return spin is not None and abs(spin) <= electrons and (electrons - spin) % 2 == 0


def _twice_s(statement: Statement, electrons: int) -> int | None:
    """Of the two meanings of a bare "spin", only one has the parity of the electron count."""
    value, quantity = statement.value, statement.quantity
    if value is None or quantity == "unpaired" or (quantity == "spin" and _fits(value, electrons)):
        return value
    if value < 1:
        return value if quantity == "spin" else None
    return value - 1


def _is_state(pair: Pair, neutral: int, file: str, overruled: bool) -> bool:
    """Whether two bare integers are a charge and a multiplicity. Doubt is an error."""
    fits = (
        pair.charge <= _LARGEST_BARE_CHARGE
        and 1 <= pair.multiplicity <= _LARGEST_BARE_MULTIPLICITY
        and _fits(pair.multiplicity - 1, neutral - pair.charge)
        and not pair.counts_frames
    )
    if fits and not pair.in_prose and pair.charge >= -_LARGEST_BARE_CHARGE:
        return True
    # No frame has a negative number.
    if (fits or -_LARGEST_BARE_CHARGE <= pair.charge < 0) and not overruled:
        doubt = "may or may not be" if fits else f"does not fit {neutral} electrons as"
        raise InputError(
            f"{file}: {pair.source} {doubt} a charge and a multiplicity. Give --charge, "
            "and --spin unless it is the lowest"
        )
    return False


def _is_for_another_charge(
    spins: list[Statement], charges: list[Statement], charge: int, neutral: int
) -> bool:
    """A stated spin goes with the stated charge. With none, it may be the neutral system's."""
    if stated := {each.value for each in charges} - {None}:
        return charge not in stated
    fits_neutral, fits_ion = (
        _fits(_twice_s(spins[0], count), count) for count in (neutral, neutral - charge)
    )
    return fits_neutral and not fits_ion


def _agreed(file: str, key: str, statements: list[Statement], values: list[int | None]) -> int:
    """The one value that all the statements give."""
    remedy = f"Correct the file, or overrule it with --{key}"
    for statement, value in zip(statements, values, strict=True):
        if value is None:
            raise InputError(f"{file}: {statement.source} is not a possible {key}. {remedy}")
        if value != values[0]:
            raise InputError(
                f"{file}: {statements[0].source} and {statement.source} disagree on the {key}. "
                + remedy
            )
    assert values[0] is not None
    return values[0]


def _overruling(statements: list[Statement]) -> str:
    return "from the settings" + (f", which overrule {statements[0].source}" if statements else "")
