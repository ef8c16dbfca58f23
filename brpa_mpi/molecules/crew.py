"""Serial code on rank 0, such as PySCF's SCF, that hands its heavy steps to all ranks."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from brpa_mpi.errors import BrpaError
from brpa_mpi.parallel.team import Team

T = TypeVar("T")


class Crew:
    """Only rank 0 takes decisions, so ranks that round differently cannot part ways."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._steps: list[Callable[..., Any]] = []

    def __enter__(self) -> "Crew":
        return self

    def __exit__(self, *_: object) -> None:
        """Steps hold large arrays, and PySCF's objects hold the steps in reference cycles."""
        self._steps.clear()

    def enlist(self, step: Callable[..., T]) -> Callable[..., T]:
        """A form of the collective `step` that rank 0 calls alone, from within `lead`.

        Every rank must enlist the same steps in the same order.
        """
        number = len(self._steps)
        self._steps.append(step)

        def order(*arguments: Any) -> T:
            self._team.broadcast((number, arguments))
            return cast(T, self._steps[number](*arguments))

        return order

    def lead(self, task: Callable[[], T]) -> T:
        """As `Team.on_root`, but the other ranks join in the steps. Collective."""

        def then_dismiss() -> T:
            try:
                outcome = task()
            except BrpaError:
                self._team.broadcast(None)
                raise
            self._team.broadcast(None)
            return outcome

        while not self._team.is_root and (order := self._team.broadcast(None)):
            with suppress(BrpaError):  # rank 0 has it too, and decides what follows
                self._steps[order[0]](*order[1])
        return self._team.on_root(then_dismiss)
