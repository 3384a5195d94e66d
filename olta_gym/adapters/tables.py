"""Large arrays, which all of a twin's states share for as long as its steps only read them."""

import numpy as np

_LARGE = 2**15  # bytes; a smaller array is copied as quickly as it is looked up


class Table:
    """A read-only copy of a large array."""

    def __init__(self, array: np.ndarray, owner: "Tables") -> None:
        self.array, self._owner = array, owner

    def thaw(self) -> np.ndarray:
        return self.array if self.array.nbytes >= self._owner.smallest else self.array.copy("K")


class Tables:
    """A step that writes to a table raises, and does not say which. The smallest is then copied from there on.

    If it was the wrong one, copying it costs less than copying the right one will.
    """

    def __init__(self) -> None:
        self.smallest = _LARGE  # of those that are shared
        self._tables: dict[int, Table] = {}  # by the id of the env's array, and of the copy
        self._earlier: dict[int, Table] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Tables, ()  # it knows arrays by their ids

    def __bool__(self) -> bool:
        return bool(self._sizes())

    def _sizes(self) -> list[int]:
        return [table.array.nbytes for table in self._tables.values() if table.array.nbytes >= self.smallest]

    def start_again(self) -> None:
        """The env may have changed its arrays since they were copied."""
        self._earlier, self._tables = self._tables, {}

    def find(self, array: np.ndarray, may_add: bool) -> Table | None:
        """The table for an array that owns its data. Only the live env's arrays may be added."""
        if array.nbytes < self.smallest or array.dtype.hasobject:
            return None
        if id(array) not in self._tables and may_add:
            table = self._earlier.get(id(array))
            if table is None or not _identical(table.array, array):
                table = Table(array.copy("K"), self)
                table.array.flags.writeable = False
            self._tables[id(array)] = self._tables[id(table.array)] = table
        return self._tables.get(id(array))

    def contents(self) -> tuple[int, list[Table]]:
        return self.smallest, list(self._tables.values())

    def take_contents(self, smallest: int, tables: list[Table]) -> None:
        self.smallest, self._tables = smallest, {id(table.array): table for table in tables}
        for table in tables:
            table.array.flags.writeable = False

    def stop_sharing_one(self) -> None:
        self.smallest = min(self._sizes()) + 1


def _identical(first: np.ndarray, second: np.ndarray) -> bool:
    if first is second or (first.shape, first.dtype, first.strides) != (second.shape, second.dtype, second.strides):
        return first is second
    word = np.uint8 if first.nbytes % 8 else np.uint64  # bits, since NaN does not equal itself
    return np.array_equal(first.ravel("K").view(word), second.ravel("K").view(word))
