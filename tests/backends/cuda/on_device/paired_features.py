"""The cuda backend with each value of every other feature."""

import pytest
from distributed import LocalCluster
from pairs import assert_right_or_refused, jobs_with_every_pair, name_of

import cbct


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """Its worker is a thread, since only this process has the simulated device."""
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    options |= {"local_directory": tmp_path_factory.mktemp("dask"), "threads_per_worker": 1}
    with LocalCluster(n_workers=1, processes=False, **options) as local:
        yield local.scheduler_address


def interrupt_halfway(scan, output, options):
    def progress(done, total):
        if done > 0.6 * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cbct.reconstruct_file(scan, output, progress=progress, **options)


@pytest.mark.parametrize("job", jobs_with_every_pair(["cuda"], only_with_backend=True), ids=name_of)
def test_a_job_is_right_or_refused_at_once(job, tmp_path, scheduler):
    assert_right_or_refused(job, tmp_path, scheduler, interrupt_halfway)
