"""The guests: what each needs, and the command line that boots it."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from netns_lab.errors import SetupError

_UML_MODULES = Path("/usr/lib/uml/modules")
_KERNEL_PACKAGE = "linux-image-amd64"
_9P = "trans=virtio,version=9p2000.L,msize=512000"


@dataclass(frozen=True)
class Boot:
    command: list[str]
    modules: Path  # holds lib/modules/VERSION
    share: tuple[str, str, str]  # source, type and options with which the guest mounts the folder
    deadline: float  # seconds
    pinned: bool = False  # to one of the host's processors


def has_kvm() -> bool:
    """Some cloud machines have the device without the processor's support, and hang on it."""
    supported = re.search(r"\b(vmx|svm)\b", Path("/proc/cpuinfo").read_text())
    return bool(supported) and os.access("/dev/kvm", os.R_OK | os.W_OK)


def uml(folder: Path, memory: int) -> Boot:
    program = _program("linux.uml", "user-mode-linux")
    version = _output(program, "--version").strip()

    def prepare(root: Path) -> None:
        shutil.copytree(_UML_MODULES / version, root / "lib/modules" / version, symlinks=True)
        _output(_program("depmod", "kmod"), "-b", str(root), version)

    modules = _cached(f"uml-{version}-{int(os.stat(program).st_mtime)}", prepare)
    command = [program, f"mem={memory}M", f"uml_dir={folder}", "con=null", "con0=null,fd:1"]
    command += ["rootfstype=hostfs", "rootflags=/", "ro", "quiet", "init=/bin/sh", f"{folder}/init"]
    return Boot(command, modules, ("none", "hostfs", str(folder)), 90, pinned=True)


def qemu(folder: Path, memory: int, kvm: bool = False) -> Boot:
    program = _program("qemu-system-x86_64", "qemu-system-x86")
    root = _cached("qemu-1", _unpack_kernel)
    command = [program, "-nodefaults", "-display", "none", "-no-reboot", "-nic", "none"]
    command += ["-accel", "kvm" if kvm else "tcg"]
    command += ["-cpu", "max", "-m", str(memory), "-smp", str(min(os.cpu_count() or 1, 4))]
    command += ["-serial", "stdio", "-kernel", f"{root}/vmlinuz", "-initrd", f"{root}/initramfs"]
    command += ["-append", f"console=ttyS0 quiet panic=-1 mitigations=off -- {folder}/init"]
    for share in "path=/,mount_tag=root,readonly=on", f"path={folder},mount_tag=share":
        command += ["-virtfs", f"local,{share},security_model=none,multidevs=remap"]
    return Boot(command, root, ("share", "9p", _9P), 20 if kvm else 300)


GUESTS: dict[str, Callable[[Path, int], Boot]] = {
    "kvm": partial(qemu, kvm=True),
    "uml": uml,
    "qemu": qemu,
}


def _unpack_kernel(root: Path) -> None:
    """Installing the package would add it to the host's boot menu, so it is only unpacked."""
    busybox = _program("busybox", "busybox-static")
    if subprocess.run(["ldd", busybox], capture_output=True).returncode == 0:
        raise SetupError("QEMU's guest needs a static busybox: apt-get install busybox-static")
    depends = subprocess.run(
        [_program("apt-cache", "apt"), "depends", _KERNEL_PACKAGE], capture_output=True, text=True
    )
    if not (found := re.search(r"linux-image-(\d\S+)", depends.stdout)):
        raise SetupError(f"apt does not know Debian's {_KERNEL_PACKAGE}: run apt-get update")
    package, version = found[0], found[1]
    _output("apt-get", "download", package, directory=root)
    (archive,) = root.glob("*.deb")
    _output("dpkg-deb", "--extract", str(archive), str(root))
    archive.unlink()
    if not (root / "lib").exists():
        (root / "lib").symlink_to("usr/lib")
    (root / "vmlinuz").symlink_to(f"boot/vmlinuz-{version}")
    _output(_program("depmod", "kmod"), "-b", str(root), version)
    _build_initramfs(root, version, busybox)


def _build_initramfs(root: Path, version: str, busybox: str) -> None:
    """Just enough to mount the host's root over 9p."""
    tree = root / "early"
    (tree / "host").mkdir(parents=True)
    shutil.copy(busybox, tree / "busybox")
    modprobe = _program("modprobe", "kmod"), "-d", str(root), "-S", version, "--show-depends"
    needed = _output(*modprobe, "-a", "virtio_pci", "9pnet_virtio", "9p")
    lines = ["#!/busybox sh"]
    for module in dict.fromkeys(re.findall(r"^insmod (.+\.ko\S*)", needed, re.MULTILINE)):
        lines.append(f"/busybox insmod /{Path(shutil.copy(module, tree)).name}")
    lines.append(f"/busybox mount -t 9p -o ro,cache=loose,{_9P} root /host")
    lines.append('exec /busybox switch_root /host /bin/sh "$1"\n')
    (tree / "init").write_text("\n".join(lines))
    (tree / "init").chmod(0o755)
    pack = f"find . | {shlex.quote(busybox)} cpio -o -H newc > ../initramfs"
    _output("sh", "-c", pack, directory=tree)


def _cached(name: str, prepare: Callable[[Path], None]) -> Path:
    """Made aside and renamed, so that no run finds half of it."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    target = (Path("/var/cache") if os.geteuid() == 0 else home) / "tagswitch" / name
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            (draft := Path(scratch, name)).mkdir()
            prepare(draft)
            try:
                draft.rename(target)
            except OSError:
                if not target.exists():  # else another run was quicker
                    raise
    return target


def _program(name: str, package: str) -> str:
    if found := shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin"):
        return found
    raise SetupError(f"{name} is missing: apt-get install {package}")


def _output(*command: str, directory: Path | None = None) -> str:
    result = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    if result.returncode:
        raise SetupError(f"{shlex.join(command)} failed: {result.stderr.strip()}")
    return result.stdout
