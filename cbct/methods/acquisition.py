"""What kind of scan a geometry is, and the one redundancy weight that serves every kind.

The line at (view angle t, fan angle g) is measured again at (t + pi - 2 g, -g). With c a smooth
window over what was measured, a ray weighs c(t, g) / (c(t, g) + c(t + pi - 2 g, -g)).
"""

import numpy as np

from cbct.geometry import Geometry
from cbct.geometry.orbit import Orbit, fit_orbit
from cbct.geometry.upright import stand_upright
from cbct.methods.coverage import HARMLESS_GAP, Coverage, taper
from cbct.support.arrays import Array, Floats

ALL = slice(None)

_CENTRED_PIXELS = 1.01
SLIGHT_SHIFT = 0.05
_ARC_TOLERANCE = np.radians(0.5)


class Acquisition:
    """Sides are fan angles, or mm in a parallel beam, from the axis to the detector's edges."""

    def __init__(
        self, geometry: Geometry, orbit: Orbit | None = None, *, may_be_half_fan: bool = True
    ) -> None:
        self.geometry, self._may_be_half_fan = geometry, may_be_half_fan
        self.orbit = orbit or fit_orbit(geometry)
        self.upright = upright = stand_upright(geometry, self.orbit)
        self.parallel = upright.parallel

        corners = np.sort(upright.fan_angles(ALL, upright.corners_u))
        lows, highs = corners[:, :2].mean(axis=1), corners[:, 2:].mean(axis=1)
        low, high = float(lows.max()), float(highs.min())
        self._long_sign = 1 if high > -low else -1
        self.short_side, self.long_side = sorted((-low, high))
        # A rolled detector's edge is a slope; the taper must end before its nearest corner.
        self._taper_end = float(-corners[:, 1].max() if high > -low else corners[:, 2].min())
        self._pixel = float((highs - lows).mean()) / upright.detector.shape[1]
        self._travel = float(np.ptp(lows + highs) / 2 / (highs - lows).mean())
        self.is_shifted = self.long_side - self.short_side > 2 * _CENTRED_PIXELS * self._pixel

        self._half_fan = 0.0 if self.parallel else max(0.0, self.short_side)
        is_mirrored = not self.is_shifted or self.shift < SLIGHT_SHIFT
        self.turn = self.coverage = Coverage(
            self.orbit.angles, self._half_fan if is_mirrored else None
        )
        barely_past_half = self.turn.arc < np.radians(190)
        if self.parallel and not self.turn.is_full and (barely_past_half or not self.is_shifted):
            # Opposite parallel views are the same view, so gaps are measured on a half turn.
            half_turn = Coverage(self.orbit.angles, None, np.pi)
            if half_turn.is_full:
                self.coverage = half_turn

    @property
    def is_half_fan(self) -> bool:
        """Whether the long side makes up for what the short side does not see."""
        return self.is_shifted and self.turn.is_full and self._may_be_half_fan

    @property
    def field_radius(self) -> float:
        """In mm: inside it, every line is seen by the detector."""
        return self._radius(max(0.0, self.long_side if self.is_half_fan else self.short_side))

    @property
    def row_edges(self) -> tuple[float, float]:
        """The lowest and the highest that every view sees on the axis, in mm from its eye."""
        upright = self.upright
        middle = upright.center_v * (upright.up @ self.orbit.axis)
        half = upright.row_pitch * self.geometry.detector.shape[upright.on_its_side] / 2
        bottom, top = ((middle + side * half) / upright.magnification for side in (-1, 1))
        return float(bottom.max()), float(top.min())

    @property
    def beam_height(self) -> float:
        """In mm, between the `row_edges`."""
        return float(np.ptp(self.row_edges))

    @property
    def open_edges(self) -> tuple[bool, bool]:
        """Whether an object that passes the (first, last) upright column is cut off."""
        if not self.is_half_fan:
            return True, True
        last_is_long = bool(self._long_sign * self.upright.handedness[0] > 0)
        return not last_is_long, last_is_long

    def redundancy(self, views: Array, fan_angles: Floats) -> Floats | float:
        """The weight of each ray, broadcastable to (view, column)."""
        if self.coverage is not self.turn:
            return 1.0
        if self.turn.is_full and not self.is_shifted:
            return 0.5
        here, again = self._edge_window(fan_angles), self._edge_window(-fan_angles)
        if not self.turn.is_full:
            angles = self.orbit.angles[views, None]
            here = here * self.turn.window(angles)
            again = again * self.turn.window(
                angles + np.pi - (0 if self.parallel else 2 * fan_angles)
            )
        return np.asarray(here / np.maximum(here + again, 1e-300))

    def _edge_window(self, fan_angles: Floats) -> Floats:
        if not self.is_shifted:
            return np.ones_like(fan_angles)
        # A small shift gets a narrow taper, so that most rays keep the least noisy weight, 1/2.
        width = min(2 * self._taper_end, 4 * (self.long_side - self._taper_end))
        return taper((self._long_sign * fan_angles + self._taper_end) / max(width, self._pixel))

    @property
    def shift(self) -> float:
        """Of the detector's centre from the axis, as a share of its width."""
        return (self.long_side - self.short_side) / 2 / (self.long_side + self.short_side)

    @property
    def description(self) -> str:
        """What was recognised, such as "short scan of 220.0 degrees, detector shifted 12.0%"."""
        arc, holes = f"{np.degrees(self.turn.arc):.1f} degrees", len(self.turn.hole_starts)
        if self.turn.is_full:
            parts = ["full turn"]
        elif self.coverage is not self.turn:
            parts = [f"half turn ({arc})"]
        else:
            parts = [f"short scan of {arc}" + (f" in {holes} arcs" if holes > 1 else "")]
        turned = np.ptp(np.unwrap(self.orbit.angles))
        steps = np.diff(np.unwrap(self.orbit.angles))
        in_order = (steps >= 0).all() or (steps <= 0).all()
        if in_order and turned > 2 * np.pi + 1e-4 and np.abs(steps).max() < 1:
            parts.append(f"overscan to {np.degrees(turned):.1f} degrees")
        elif repeated := self.turn.repeated_views:
            parts.append(f"{repeated} repeated view{'s' * (repeated > 1)}")
        return ", ".join(parts + self.peculiarities)

    @property
    def peculiarities(self) -> list[str]:
        """Of the detector's pose and the axis, for a description."""
        parts = []
        if self.is_shifted:
            parts.append(f"detector shifted {self.shift:.1%}")
        if self.upright.homographies is not None:
            parts.append("detector rolled or tilted")
        return parts + self.orbit.peculiarities

    def shortcomings(self) -> list[str]:
        """Why the volume can only be a best effort."""
        found = []
        arc = np.degrees(self.turn.arc)
        half_fan = self._half_fan
        if self.coverage is self.turn and self.turn.unmeasured(half_fan) > _ARC_TOLERANCE:
            hint = " Are the angles in radians?" if arc < 26 else ""
            fan = "" if self.parallel else f" (180 plus the fan of {2 * np.degrees(half_fan):.1f})"
            found.append(
                f"The views cover {arc:.1f} degrees, but this geometry needs an unbroken arc of "
                f"{180 + 2 * np.degrees(half_fan):.1f}{fan}. The volume is a best effort, with "
                f"shading and streaks where lines are missing.{hint}"
            )
        elif self.coverage.largest_step > np.radians(91):
            found.append(
                f"The views are up to {np.degrees(self.coverage.largest_step):.0f} degrees apart; "
                "the volume is a best effort and will be mostly streaks."
            )
        if (gap := self.coverage.widest_bridge) > HARMLESS_GAP:
            found.append(
                f"The views leave a gap of {np.degrees(gap):.1f} degrees in the "
                f"{np.degrees(self.coverage.arc):.1f} that they need. The views beside it stand in "
                "for it, so the volume is a best effort, with streaks in that direction."
            )
        overlap = self._taper_end / self._pixel
        if self.is_shifted and overlap < 2:
            found.append(
                f"The detector reaches {overlap:.1f} pixels past the rotation axis, and needs "
                "several. The middle of the volume is wrong; check the offset or the axis position."
            )
        elif self.is_shifted and self.shift > 0.2 and not self.turn.is_full:
            found.append(
                f"A detector shifted by {self.shift:.0%} needs a full turn, but the views cover "
                f"{arc:.1f} degrees. Only an object within "
                f"{self._radius(self.short_side):.4g} mm of the axis comes out right."
            )
        if self._travel > 0.2:
            found.append(
                f"The detector moves sideways by {self._travel:.0%} of its width between views. "
                f"Only an object within {self.field_radius:.4g} mm of the axis comes out right."
            )
        return found

    def _radius(self, side: float) -> float:
        return side if self.parallel else float(self.orbit.radii.min() * np.sin(side))
