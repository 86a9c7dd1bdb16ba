"""What to reconstruct, by which method, and on what."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cbct.errors import InputError
from cbct.options import option
from cbct.options.values import Checked


@dataclass(frozen=True, kw_only=True)
class Region(Checked):
    shape: tuple[int, int, int] | tuple[int, int] | None = option(
        None, "The voxels along each axis; by default they span the field of view.", "Z Y X"
    )
    voxel: float | tuple[float, float, float] | None = option(
        None, "One size, or Z Y X; by default the pitch over the magnification.", "MM"
    )
    center: tuple[float, float, float] | None = option(
        None, "The volume's middle in mm; by default the field of view's.", "Z Y X"
    )

    @property
    def volume_shape(self) -> tuple[int, ...] | None:
        """An image counts as one slice."""
        return None if self.shape is None else (1, *self.shape)[-3:]


@dataclass(frozen=True, kw_only=True)
class Axis(Checked):
    axis: float | tuple[float, ...] | Literal["auto"] | None = option(
        None,
        "The rotation axis's column, from 0, or one for each part of a stack; auto finds it, and "
        "the roll.",
        "auto|COLUMN",
    )
    moved: Literal["detector", "stage"] | None = option(
        None, "What stands off centre if the axis does; by default --axis assumes the detector."
    )
    refine_step: bool = option(False, "Measure the steps of a stack where its parts overlap.")


@dataclass(frozen=True, kw_only=True)
class Checking(Checked):
    auto: bool = option(False, "Mend what the check is certain of, and say what was done.")
    check: bool = option(True, "Do not check the scan for faults first.")


@dataclass(frozen=True, kw_only=True)
class MethodOptions(Checked):
    filter: tuple[float, ...] | str = option(
        "ram-lak",
        "ram-lak, shepp-logan, cosine, hamming, hann, horn, derivative, or a list of gains from "
        "frequency 0 to Nyquist.",
        "NAME",
    )
    cutoff: float = option(1.0, "Where the filter ends, as a share of Nyquist.", "SHARE")
    method: Literal["fdk", "stack-of-fans", "cgls", "sart", "tv"] = option(
        "fdk",
        "stack-of-fans takes each detector row as a fan beam of its own. cgls, sart and tv "
        "iterate, for few views, a short arc or any orbit.",
    )
    iterations: int | None = option(None, "The passes over the views, for cgls, sart and tv.", "N")
    strength: float | None = option(
        None, "How strongly those smooth, without units; by default 1 for tv, else 0.", "NUMBER"
    )
    backprojection: Literal["direct", "hierarchical"] = option(
        "direct", "hierarchical is several times faster on wide grids, with nearly the same image."
    )
    helix: Literal["auto", "exact", "all-data"] = option(
        "auto", "For a helix: exact has no cone artefacts, and all-data has the least noise."
    )
    axial_filter: bool = option(False, "Also smooth across the rows.")
    extrapolate: bool = option(False, "Continue the rows of an object wider than the detector.")
    mask: bool = option(False, "Leave out the voxels that some view does not see.")
    water: float | None = option(None, "Give Hounsfield units, with water at this value.", "1/MM")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.iterations is not None and self.iterations < 1:
            raise InputError(f"iterations must be at least 1, not {self.iterations}.")
        if self.strength is not None and self.strength < 0:
            raise InputError(f"strength must be 0 or more, not {self.strength:g}.")
        if self.water is not None and self.water <= 0:
            raise InputError(f"water is an attenuation in 1/mm, such as 0.02, not {self.water}.")
        if not self.is_iterative and (self.iterations, self.strength) != (None, None):
            raise InputError(
                f"The method {self.method} has no iterations or strength. Leave them out, or "
                "choose the method cgls, sart or tv."
            )

    @property
    def is_iterative(self) -> bool:
        return self.method in ("cgls", "sart", "tv")

    @property
    def units(self) -> str:
        """Of the volume."""
        return "1/mm" if self.water is None else "HU"


@dataclass(frozen=True, kw_only=True)
class Devices(Checked):
    backend: Literal["auto", "cuda", "cpu", "numpy"] = option(
        "auto", "auto takes the first that works; a named one never falls back."
    )
    threads: int | None = option(None, "For the cpu backend; by default all usable cores.", "N")
    gpus: tuple[int, ...] | None = option(None, "The GPUs to use; by default all.", "N,N,...")
    exact_interpolation: bool = option(False, "On a GPU, interpolate with float32 weights.")


@dataclass(frozen=True, kw_only=True)
class Limits(Checked):
    memory: int | str | None = option(
        None, "The budget, such as 8G; by default half of what is free.", "SIZE"
    )
    scratch: Path | None = option(
        None, "Where to keep a compressed scan decoded; by default beside the output.", "DIR"
    )
    scheduler: str | None = option(None, "Send the slabs to this Dask cluster.", "ADDRESS")
