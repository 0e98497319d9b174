"""The rows of a table that have one type, with their interpolation."""

from dataclasses import dataclass

import numpy as np

from ensf_lr.geometry.stencils import Stencils
from ensf_lr.placement.types import ObservationType


@dataclass(eq=False)
class Group:
    """The rows of a table that have one type.

    Attributes:
        name: The type, as the column `variable` has it.
        rows: Their numbers in the table, ascending.
        stencils: One for each row.
    """

    name: str
    type: ObservationType
    rows: np.ndarray
    stencils: Stencils

    @property
    def label(self) -> str:
        return self.name or str(self.type.reads or "the table")

    def take(self, rows: np.ndarray) -> Stencils:
        """Return the stencils of some of the group's rows."""
        own = self.rows.searchsorted(rows)
        return Stencils(*(part[own] for part in self.stencils))

    def nearest(self) -> np.ndarray:
        """Return the component that each row reads with the most weight."""
        components, weights = (part.reshape(len(self.rows), -1) for part in self.stencils[:2])
        return components[np.arange(len(self.rows)), weights.argmax(1)]
