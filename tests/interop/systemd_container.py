"""A Debian container that runs real systemd, with no network but its own loopback."""

import os
from contextlib import contextmanager
from pathlib import Path

from peers import require, require_root
from support import AS_ROOT, eventually, run

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "tokengate-tests"


def base_image():
    """The host's own release, from the mirror that apt uses, so that the package's libc fits."""
    release = run("sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME").stdout.strip()
    image = CACHE / release
    if not image.exists():
        targets = [
            "apt-get",
            "indextargets",
            "--no-release-info",
            "--format",
            "$(REPO_URI)",
            f"Release: {release}",
        ]
        mirror, partial = run(*targets).stdout.split()[0], CACHE / "draft"
        # Cloud images name a file that lists the mirrors.
        if mirror.startswith("mirror+file:"):
            listed = Path(mirror.removeprefix("mirror+file:")).read_text().split()
            mirror = next(word for word in listed if "://" in word)
        CACHE.mkdir(parents=True, exist_ok=True)
        run(*AS_ROOT, "rm", "-rf", "--one-file-system", partial)
        packages = "--include=systemd,systemd-sysv,dbus,curl,adduser"
        run(*AS_ROOT, "/usr/sbin/debootstrap", "--variant=minbase", packages, release, partial, mirror)
        run(*AS_ROOT, "mv", partial, image)
    return image


def own_cgroups():
    """Where to make the container's cgroups: below this process's, in each hierarchy that systemd uses."""
    lines = Path("/proc/self/cgroup").read_text().splitlines()
    current = {controllers: path for _, controllers, path in (line.split(":", 2) for line in lines)}
    root = Path("/sys/fs/cgroup")
    if (root / "cgroup.controllers").exists():
        hierarchies = {"": root}
    else:
        hierarchies = {"name=systemd": root / "systemd", "": root / "unified"}
    return [
        mount / current[name].lstrip("/") / f"tokengate-test-{os.getpid()}"
        for name, mount in hierarchies.items()
        if mount.exists()
    ]


class Container:
    def __init__(self, root, init):
        self.root, self.init = root, init

    def sh(self, script, check=True):
        clean = ["env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin"]
        return run(*AS_ROOT, "nsenter", "-a", "-t", self.init, *clean, "sh", "-ec", script, check=check)

    def out(self, script):
        return self.sh(script).stdout.strip()


@contextmanager
def boot(lab):
    require_root()
    require("debootstrap", "systemd-container")
    root, cgroups = lab.directory / "root", own_cgroups()
    run(*AS_ROOT, "cp", "-a", base_image(), root)
    run(*AS_ROOT, "mkdir", *cgroups)
    enter = "".join(f"echo $$ > {cgroup}/cgroup.procs; " for cgroup in cgroups)
    options = "--boot --private-network --register=no --keep-unit --console=pipe --link-journal=no"
    nspawn = lab.spawn(*AS_ROOT, "sh", "-ec", f"{enter}exec systemd-nspawn {options} -D {root}")

    def members():
        return [pid for procs in cgroups[0].rglob("cgroup.procs") for pid in procs.read_text().split()]

    def find_init():
        assert nspawn.poll() is None, nspawn.log.read_text()
        scopes = [procs.read_text().split() for procs in cgroups[0].rglob("init.scope/cgroup.procs")]
        return min((int(pid) for scope in scopes for pid in scope), default=None)

    try:
        container = Container(root, eventually(find_init))
        eventually(
            lambda: (
                container.sh("systemctl is-system-running", check=False).stdout.strip()
                in ("running", "degraded")
            )
        )
        yield container
    finally:
        run(*AS_ROOT, "sh", "-c", f"kill -9 {' '.join(members())}", check=False)
        eventually(lambda: not members())
        remove = [*AS_ROOT, "find", *cgroups, "-depth", "-type", "d", "-delete"]
        eventually(lambda: run(*remove, check=False) and not any(cgroup.exists() for cgroup in cgroups))
        run(*AS_ROOT, "rm", "-rf", "--one-file-system", root)
