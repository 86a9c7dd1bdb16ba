"""Stacks, helices and laminography on the simulated device."""

import tracemalloc

import cupy
import numpy as np
import pytest
from conformance import Backend, OrbitConformance, noise
from on_device.gpu_arrays import read_at_once
from orbits import ORBITS
from scenes import worst_error

import cbct
from cbct import reconstruction
from cbct.backends.protocol import TEXTURE_TOLERANCE


class TestWithDelayedStreams(OrbitConformance):
    @pytest.fixture
    def backend(self, many_steps):
        return Backend({"backend": "cuda", "exact_interpolation": True})


@pytest.mark.parametrize("name", ORBITS)
def test_textures_agree_with_the_oracle_within_the_memory_estimated(machine, name):
    geometry, grid, options = ORBITS[name]
    plan = cbct.Plan(geometry, grid, backend="cuda", **options)
    (gpu,), legs = machine.gpus, plan._method.legs(range(grid.shape[0]))
    before = gpu.peak = gpu.used
    smooth = cbct.Phantom([(1, -1, 0, 6, 5, 30, 20, 1), (-2, 2, 2, 3, 3, 3, 0, 1)], smooth=True)
    projections = smooth.project(geometry)
    truth = cbct.reconstruct(projections, geometry, grid, backend="numpy", **options)
    assert worst_error(plan.reconstruct(projections), truth) <= TEXTURE_TOLERANCE
    estimate = max(plan._devices[0].device_bytes(leg.tables, leg.slab) for leg in legs)
    assert gpu.peak - before <= estimate


@pytest.mark.parametrize("name", ["steep helix", "low helix, flipped, masked", "stack"])
def test_arrays_on_the_gpu_give_the_same_bits(machine, name):
    geometry, grid, options = ORBITS[name]
    plan = cbct.Plan(geometry, grid, backend="cuda", **options)
    machine.delayed = True
    on_gpu = plan.reconstruct(cupy.asarray(noise(geometry)))
    assert np.array_equal(read_at_once(on_gpu), plan.reconstruct(noise(geometry)))


def test_a_stack_on_the_gpu_is_blended_within_the_hosts_budget(machine, monkeypatch):
    geometry, grid, _ = ORBITS["stack"]
    needs, partition_volume = [], reconstruction.partition_volume

    def spy(*arguments, **options):
        partition = partition_volume(*arguments, **options)
        needs.append(partition.memory)
        return partition

    monkeypatch.setattr(reconstruction, "partition_volume", spy)
    wide = cbct.Grid((grid.shape[0], 96, 96), (grid.voxel[0], 0.1, 0.1))
    plan, projections = cbct.Plan(geometry, wide, backend="cuda"), cupy.asarray(noise(geometry))
    plan.reconstruct(projections)  # compiles the kernels
    tracemalloc.start()
    plan.reconstruct(projections)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 4 * np.prod(wide.shape) < peak <= needs[-1]
