"""A disk that fills up during a write."""

import contextlib
import os
import resource
import subprocess
import sys


def limit_files(pid, size):
    # As the process's own user, which needs no privilege.
    code = "import resource as r, sys; r.prlimit(int(sys.argv[1]), r.RLIMIT_FSIZE, (int(sys.argv[2]), -1))"
    owner = os.stat(f"/proc/{pid}")
    become = f"import os, resource; os.setgid({owner.st_gid}); os.setuid({owner.st_uid}); "
    subprocess.run([sys.executable, "-c", become + code, str(pid), str(size)], check=True)


@contextlib.contextmanager
def disk_full_at(size, pids):
    """Beyond this size the processes' writes fail, as on a full disk."""
    assert pids
    for pid in pids:
        limit_files(pid, size)
    try:
        yield
    finally:
        for pid in pids:
            limit_files(pid, resource.RLIM_INFINITY)
