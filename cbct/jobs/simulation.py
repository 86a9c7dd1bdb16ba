"""Scans of phantoms, computed as they are read."""

import numpy as np

from cbct.errors import InputError, warn
from cbct.geometry import FlatDetector, Geometry
from cbct.geometry.orbit import Z, heights_of
from cbct.jobs.voxel_phantom import VoxelPhantom, load_volume
from cbct.methods.acquisition import Acquisition
from cbct.options.scan import ScanOptions
from cbct.options.settings import changed
from cbct.options.simulation import Simulation
from cbct.phantoms import Phantom
from cbct.pixels.lazy import LazyViews
from cbct.readers.arranged import LIMITS, is_too_large
from cbct.readers.orbit_options import with_motion
from cbct.scan import Scan
from cbct.support.arrays import Array, Floats, as_slice, counts, lengths

_PLATE_THICKNESS = 0.15  # of its width
_USUAL_STEP = 0.6  # of the beam's height

_WIDER_THAN_THE_FIELD = 1.2  # times a phantom's default radius


def simulate(options: Simulation) -> tuple[Scan, Phantom | VoxelPhantom]:
    views = counts("views", options.views)[0] * counts("parts", options.parts)[0]
    if is_too_large(views, options.rows, options.columns):
        raise InputError(f"The scan would be too large; {LIMITS}. Ask for a smaller one.")
    circle = _circle(options)
    geometry, acquisition = _on_orbit(circle, options), Acquisition(circle)
    field = 0.9 * acquisition.field_radius
    (radius,) = lengths("radius", field if options.radius is None else options.radius, 1)
    phantom = _object(options, radius, geometry)
    if isinstance(phantom, Phantom) and geometry is not circle:
        across, along = _proportions(options, acquisition, geometry, radius)
        phantom = Phantom(phantom.ellipsoids * ([across, across, along] * 2 + [1, 1]))
    if options.photons is not None and not 1 <= options.photons <= 1e12:
        raise InputError(f"photons must be from 1 to 1e12, not {options.photons:g}.")
    frames = _Projections(phantom, geometry, options.photons, options.seed)
    files = () if options.volume is None else (options.volume,)
    return Scan(frames, geometry, flats=options.photons, files=files), phantom


def _object(options: Simulation, radius: float, geometry: Geometry) -> Phantom | VoxelPhantom:
    if options.volume is None:
        if options.voxel is not None:
            raise InputError("--voxel is the size of a volume's voxels; name one with --volume.")
        return Phantom.named(options.phantom, radius=radius).scaled(options.density)
    if changed(options).keys() & {"phantom", "radius"}:
        raise InputError("--phantom and --radius do not apply to --volume; size it with --voxel.")
    volume = load_volume(options.volume, options.voxel, options.density)
    if len(volume.grid.shape) == 2 and geometry.shape[1] > 1:
        raise InputError(f"{options.volume} is one slice. Scan it with a fan beam: --rows 1.")
    if volume.radius > _WIDER_THAN_THE_FIELD * radius:
        warn(
            f"The volume reaches {volume.radius:.3g} mm from the axis, beyond the field of "
            "view. To see all of it, raise --columns or --pixel."
        )
    return volume


def _angles(options: Simulation) -> Floats:
    return np.asarray(np.arange(options.views) * options.angle_range_deg / options.views)


def _circle(options: Simulation) -> Geometry:
    detector = FlatDetector((options.rows, options.columns), options.pixel)
    angles, offset, roll = _angles(options), options.offset, options.roll_deg
    if options.beam == "parallel":
        return Geometry.parallel(detector, angles, offset, roll_deg=roll)
    distances = options.source_origin, options.source_detector
    return Geometry.circular(detector, angles, *distances, offset, roll_deg=roll)


def _on_orbit(circle: Geometry, options: Simulation) -> Geometry:
    parts = options.parts
    orbit = ScanOptions(
        parts=parts if parts > 1 else None,
        part_step=options.part_step,
        feed=options.feed,
        laminography_deg=options.laminography_deg,
        detector_faces=None if options.detector_faces == "beam" else options.detector_faces,
    )
    if parts == 1:
        if options.part_step is not None:
            raise InputError("--part-step is for a stack. Count its circles with --parts.")
        return with_motion(circle, _angles(options), orbit)
    step = options.part_step or _USUAL_STEP * Acquisition(circle).beam_height
    return Geometry.stacked([circle] * parts, step)


def _proportions(
    options: Simulation, circle: Acquisition, geometry: Geometry, radius: float
) -> tuple[float, float]:
    """Across and along the axis: a plate that the beam sees whole, or a rod as long as the scan."""
    beam_height = circle.beam_height
    if not options.laminography_deg:
        length = float(np.ptp(heights_of(geometry, Z))) + beam_height / 2
        return 1, max(1, length / 2 / radius)
    seen = beam_height / 2 / np.sin(np.radians(abs(options.laminography_deg)))
    width = 1 if options.radius else 0.8 * min(1, seen / circle.field_radius)
    return width, width * _PLATE_THICKNESS


class _Projections(LazyViews):
    def __init__(
        self, phantom: Phantom | VoxelPhantom, geometry: Geometry, photons: float | None, seed: int
    ) -> None:
        fits_16_bits = photons is not None and photons <= 60000
        super().__init__(geometry.shape, np.uint16 if fits_16_bits else np.float32)
        self._phantom, self._geometry, self._photons, self._seed = phantom, geometry, photons, seed
        self.decoded_block = 1, geometry.shape[1]

    def read(self, views: range, rows: range) -> Array:
        block = self._phantom.project(self._geometry, views)
        if self._photons is not None:
            for image, view in zip(block, views, strict=True):
                noise = np.random.default_rng([abs(self._seed), view])
                image[:] = noise.poisson(self._photons * np.exp(-np.maximum(image, 0)))
        return block[:, as_slice(rows)].astype(self.dtype)
