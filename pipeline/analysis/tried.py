"""The repair's memory, which keeps it from going in circles."""


class Tried:
    """Moves, each with the bin that it was made at and whatever else would make it a new one."""

    def __init__(self, bin_width: float) -> None:
        self._bin = bin_width
        self._keys: set[tuple[object, ...]] = set()

    def holds(self, move: str, frequency: float) -> bool:
        return (move, round(frequency / self._bin)) in self._keys

    def first_time(self, move: str, frequency: float, *state: object) -> bool:
        """Note a move, and say whether it is new."""
        count = len(self._keys)
        self._keys.add((move, round(frequency / self._bin), *state))
        return len(self._keys) > count
