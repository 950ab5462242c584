"""A folder of which each of several hosts reads only its share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Self

import jax
import numpy as np
import pandas as pd

from tcnjax.errors import InputError, listing
from tcnjax.io.files import Source, on_this_machine
from tcnjax.io.folders import Folder, data_files
from tcnjax.io.places import AnyPath, place_of
from tcnjax.io.raw import RawTable
from tcnjax.runtime import hosts
from tcnjax.tables.disk import OnDisk
from tcnjax.tables.layout import Chosen, Layout, Roster, T


@contextmanager
def own_files(source: Source) -> Iterator[Source]:
    """This host's ``Folder``, if the top-level entries are enough to share; else the whole table.

    The files of one entry, such as ``store=7``, stay together, since a series may span several.
    """
    count, index = jax.process_count(), jax.process_index()
    names = (
        data_files(place_of(source).files()) if count > 1 and isinstance(source, AnyPath) else []
    )
    tops = sorted({name.partition("/")[0] for name in names})
    if len(tops) < count:
        with on_this_machine(source) as local:
            yield local
        return
    own = [name for name in names if name.partition("/")[0] in tops[index::count]]
    with place_of(source).local_copy(own) as folder:
        yield Folder(folder, [folder / name for name in own])


@dataclass(frozen=True)
class AmongHosts:
    """Each host has some of the parts on its own disk. What is found in them goes to all hosts."""

    own: OnDisk
    roster: Roster  # of all hosts, in their order
    own_parts: range
    own_series: slice

    @classmethod
    def of(cls, own: OnDisk) -> Self:
        """Refuse a series that lies in the shares of two hosts."""
        each, index = hosts.gather(own.roster), jax.process_index()
        names = pd.Index([name for one in each for name in one.names[one.parts >= 0].unique()])
        if names.has_duplicates:
            raise InputError(
                f"The series {listing(names[names.duplicated()])} came twice. Across hosts, each "
                "series must lie in one host's share: partition the data by series."
            )
        firsts, series = np.cumsum([(0, 0), *((one.count, len(one.rows)) for one in each)], 0).T
        parts = [
            one.parts + first * (one.parts >= 0) for one, first in zip(each, firsts, strict=False)
        ]
        roster = Roster(
            pd.concat([one.labels for one in each]),
            np.concatenate([one.rows for one in each]),
            each[0].names.append([one.names for one in each[1:]]),
            np.concatenate(parts),
        )
        return cls(own, roster, range(*firsts[index:][:2]), slice(*series[index:][:2]))

    @property
    def layout(self) -> Layout:
        return self.own.layout

    def read(self, part: int) -> RawTable:
        """The rows of one of this host's parts."""
        return self.own.read(part - self.own_parts.start)

    def each(self, work: Callable[[RawTable], T], chosen: Chosen = None) -> Iterator[T]:
        with hosts.together():
            found = list(self.own.each(work, None if chosen is None else chosen[self.own_series]))
        return chain.from_iterable(hosts.gather(found))
