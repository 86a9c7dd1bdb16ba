"""The mathematics of reconstruction as small float64 tables. No pixels and no files.

A new method is a module with a subclass of `Method`, and a line in `METHODS`.
"""

from cbct.errors import InputError
from cbct.geometry import Geometry, Grid
from cbct.geometry.orbit import fit_orbit
from cbct.methods.fdk import Fdk, StackOfFans
from cbct.methods.filters import Filter, choose_filter
from cbct.methods.helix import Helix
from cbct.methods.interface import Method
from cbct.methods.laminography import Laminography
from cbct.methods.stack import Stack
from cbct.options.reconstruction import MethodOptions, Region

__all__ = ["METHODS", "Method", "plan_method"]

# The first that suits the orbit and the options is used.
METHODS: list[type[Method]] = [
    StackOfFans,
    Fdk,
    Stack,
    Helix,
    Laminography,
]


def plan_method(
    geometry: Geometry,
    grid: Grid | Region | None = None,
    options: MethodOptions | None = None,
    filter: Filter | None = None,
) -> Method:
    """What a `Region` leaves open of the grid is taken from the field of view.

    `filter` takes the place of the one in the options, which cannot be a function.
    """
    options = options or MethodOptions()
    ramp = choose_filter(options.filter if filter is None else filter, options.cutoff)
    orbit = fit_orbit(geometry)
    method = next((method for method in METHODS if method.suits(orbit, options)), None)
    if method is None:
        raise InputError(
            f"The method {options.method} needs one circle, but this orbit is of the kind "
            f"'{orbit.kind}'. Leave out the method option."
        )
    return method(geometry, orbit, grid or Region(), options, ramp)
