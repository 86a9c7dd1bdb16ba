"""An iterative method for one geometry and grid: all that does not depend on the pixels."""

import numpy as np

from cbct.errors import InputError
from cbct.geometry import Geometry, Grid
from cbct.methods import Method, plan_method
from cbct.methods.field import grid_doubts
from cbct.methods.filters import Filter
from cbct.options.reconstruction import MethodOptions, Region
from cbct.options.settings import changed
from cbct.solvers.cgls import Cgls
from cbct.solvers.extent import plan_extent
from cbct.solvers.field import seen_grid
from cbct.solvers.interface import Solver
from cbct.solvers.sart import Sart
from cbct.solvers.tv import Tv

SOLVERS: dict[str, type[Solver]] = {"cgls": Cgls, "sart": Sart, "tv": Tv}

_OWN_OPTIONS = {"method", "iterations", "strength", "extrapolate", "water"}


class Solve:
    """It takes any orbit. One that a direct method recognises gets that method's default grid."""

    extrapolation = None  # a wide sample gets more voxels, and not more columns

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid | Region | None,
        options: MethodOptions,
        filter: Filter = "ram-lak",
    ) -> None:
        _check(options, filter)
        self.geometry, self.options, self.solver = geometry, options, SOLVERS[options.method]
        self._asked = asked = grid or Region()
        self.direct = _direct_method(geometry)
        self.description = self.direct.description if self.direct else "free orbit"
        self.field = self.direct.grid if self.direct else seen_grid(geometry, Region())
        if isinstance(asked, Grid):
            self.grid = asked
        else:
            self.grid = (
                plan_method(geometry, asked).grid if self.direct else seen_grid(geometry, asked)
            )
        self.extent = plan_extent(geometry, self.grid, self.field)

    def shortcomings(self) -> list[str]:
        """Few views and a short arc are none, as they are what these methods are for."""
        grid, field = self.grid.as_volume(), self.field.as_volume()
        reach = np.multiply(grid.shape, grid.voxel) + np.multiply(field.shape, field.voxel)
        is_outside = (np.abs(np.subtract(grid.center, field.center)) > reach / 2)[1:].any()
        return grid_doubts(self._asked, self.grid, self.geometry, is_seen=not is_outside)


def _check(options: MethodOptions, filter: Filter) -> None:
    unused = sorted(changed(options).keys() - _OWN_OPTIONS)
    if not (isinstance(filter, str) and filter == "ram-lak"):
        unused.append("filter")
    if unused:
        raise InputError(
            f"The option {unused[0]} is for filtered backprojection, and not for the method "
            f"{options.method}. Leave it out; strength sets how smooth the volume is."
        )


def _direct_method(geometry: Geometry) -> Method | None:
    try:
        return plan_method(geometry)
    except InputError:
        return None
