"""A Docker engine of our own, in a network namespace of its own, with no registry."""

import contextlib
import os
import shutil
import subprocess
import sys

from exacast.lab import namespaces
from tests.support import ROOT
from tests.support.labs import wait_for

BASE = "exacast-test-base"
PACKAGES = "python3,python3-venv,iproute2,libbpf1,frr,bird2"
SYSTEM_PYTHON = "/usr/bin/python3"  # of the same release as the base


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout


def debian_mirror():
    """The release and mirror that this machine's apt uses."""
    form = "$(RELEASE) $(REPO_URI)"
    return run("apt-get", "indextargets", "--format", form, "Label: Debian").splitlines()[0].split()


@contextlib.contextmanager
def engine(place):
    """Yields the environment in which `docker` and `docker-compose` talk to it."""
    network = namespaces.new_network()
    address = f"unix://{place}/docker.sock"
    command = ["nsenter", f"--net=/proc/{os.getpid()}/fd/{network}", "dockerd", "-H", address]
    command += ["--data-root", place / "data", "--exec-root", place / "exec"]
    command += ["--pidfile", place / "pid", "--iptables=false", "--bridge=none"]
    # Debian's own tools come first, and what the engine mounts ends with it.
    environment = os.environ | {"DOCKER_HOST": address, "PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
    with (place / "dockerd.log").open("w") as log:
        daemon = subprocess.Popen(
            ["unshare", "--mount", *command], env=environment, stdout=log, stderr=log
        )
    try:
        wait_for(
            lambda: (
                not subprocess.run(
                    ["docker", "info"], env=environment, capture_output=True
                ).returncode
            ),
            60,
        )
        yield environment
    finally:
        daemon.terminate()
        daemon.wait(60)
        os.close(network)


def copy_of_checkout(place):
    listed = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for file in filter(lambda file: (ROOT / file).exists(), listed.splitlines()):
        (place / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / file, place / file, follow_symlinks=False)
    return place


def build_image(place, environment):
    """From a base that mmdebstrap makes. Returns the checkout that it was built from."""
    checkout, system = copy_of_checkout(place / "checkout"), place / "debian.tar"
    release, mirror = debian_mirror()
    options = ["--variant=apt", f"--include={PACKAGES}", "--dpkgopt=force-unsafe-io"]
    run("unshare", "--mount", "mmdebstrap", *options, release, system, mirror, env=environment)
    run("docker", "import", system, BASE, env=environment)
    run(sys.executable, "-m", "pip", "wheel", "--wheel-dir", "docker/wheels", ".", cwd=checkout)
    run(
        "docker-compose",
        "build",
        "--build-arg",
        f"BASE={BASE}",
        "core",
        cwd=checkout / "docker",
        env=environment,
    )
    return checkout
