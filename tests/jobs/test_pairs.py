"""Features in pairs, on the backends that need no GPU."""

import pickle
import subprocess
import sys

import pytest
from pairs import assert_right_or_refused, jobs_with_every_pair, name_of

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("pairs")]

KILLS_ITSELF = """
import pickle, sys, psutil, cbct

def progress(done, total):
    if done > 0.6 * total:
        print("killing", flush=True)
        psutil.Process().kill()

scan, output, options = pickle.load(sys.stdin.buffer)
cbct.reconstruct_file(scan, output, progress=progress, **options)
"""


def kill_halfway(*job):
    command = [sys.executable, "-c", KILLS_ITSELF]
    result = subprocess.run(command, input=pickle.dumps(job), capture_output=True, check=False)
    assert result.stdout.strip() == b"killing", result.stderr.decode()


@pytest.mark.filterwarnings("ignore::cbct.CbctWarning")
@pytest.mark.parametrize("job", jobs_with_every_pair(["cpu", "numpy"]), ids=name_of)
def test_a_job_is_right_or_refused_at_once(job, tmp_path, client):
    assert_right_or_refused(job, tmp_path, client.scheduler.address, kill_halfway)
