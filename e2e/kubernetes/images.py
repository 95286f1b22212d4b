"""Container images made from programs on this machine, as `docker save` would write them. No engine is needed."""

import hashlib
import io
import json
import platform
import re
import shlex
import tarfile
from collections.abc import Mapping
from pathlib import Path

from harness import REPOSITORY
from kubernetes import tools
from kubernetes.api import Object
from kubernetes.processes import run

# Under `localhost`, so that a name that is missing is never looked for in a registry.
BUSYBOX = "localhost/busybox:test"
FIRST = "localhost/tickwell:first"
NEXT = "localhost/tickwell:next"
CRASHING = "localhost/tickwell:crashing"
CRASH_MESSAGE = "this build cannot start"
PATH = "PATH=/usr/local/bin:/usr/bin:/bin"
CERTIFICATES = Path("/etc/ssl/certs/ca-certificates.crt")

# By path in the image: a file to copy, a program's text, or the target of a link.
Files = Mapping[str, Path | bytes | str]


def busybox(folder: Path) -> Path:
    """Also the image that holds each pod's namespaces."""
    config = {"Env": [PATH], "Cmd": ["sleep", "inf"]}
    return _archive(folder / "busybox.tar", {BUSYBOX: (config, [_layer(folder / "shell.layer", _shell())])})


def tickwell(folder: Path, programs: Mapping[str, Path]) -> Path:
    """The Dockerfile's image twice over, to upgrade between, and once with a `tickwell` that fails."""
    files: dict[str, Path | bytes | str] = {f"usr/local/bin/{name}": path for name, path in programs.items()}
    for program in programs.values():
        files |= {library[1:]: Path(library) for library in re.findall(r"(/\S+) \(0x", run("ldd", program))}
    if CERTIFICATES.exists():
        files[str(CERTIFICATES)[1:]] = CERTIFICATES
    base = _layer(folder / "base.layer", {**_shell(), **files})
    script = f"#!/bin/sh\necho 'error: {CRASH_MESSAGE}' >&2\nexit 1\n".encode()
    crash = _layer(folder / "crash.layer", {"usr/local/bin/tickwell": script})
    config = dockerfile_config()
    variants = {
        FIRST: (config, [base]),
        NEXT: (config | {"Labels": {"build": "next"}}, [base]),
        CRASHING: (config, [base, crash]),
    }
    return _archive(folder / "tickwell.tar", variants)


def dockerfile_config() -> Object:
    """The settings of the Dockerfile's last stage, so that pods start here as they would from the real image."""
    stage = (REPOSITORY / "Dockerfile").read_text().replace("\\\n", " ").rpartition("\nFROM ")[2]
    steps = dict(re.findall(r"^([A-Z]+) (.*)$", stage, re.MULTILINE))
    return {
        "Env": [PATH, *shlex.split(steps["ENV"])],
        "User": steps["USER"],
        "Volumes": {steps["VOLUME"]: {}},
        "Entrypoint": json.loads(steps["ENTRYPOINT"]),
        "Cmd": json.loads(steps["CMD"]),
    }


def _shell() -> Files:
    program = next(tools.debian_root().glob("**/bin/busybox"))
    return {f"bin/{name}": "busybox" for name in run(program, "--list").split()} | {"bin/busybox": program}


def _layer(path: Path, files: Files) -> Path:
    with tarfile.open(path, "w") as layer:
        for name, source in files.items():
            if isinstance(source, str):
                link = tarfile.TarInfo(name)
                link.type, link.linkname = tarfile.SYMTYPE, source
                layer.addfile(link)
            else:
                _add(layer, name, source if isinstance(source, bytes) else source.read_bytes())
    return path


def _add(archive: tarfile.TarFile, name: str, content: bytes) -> None:
    entry = tarfile.TarInfo(name)
    entry.size, entry.mode = len(content), 0o755
    archive.addfile(entry, io.BytesIO(content))


def _archive(path: Path, images: Mapping[str, tuple[Object, list[Path]]]) -> Path:
    architecture = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]
    digests, manifest = {}, []
    with tarfile.open(path, "w") as archive:
        for layer in {layer for _, layers in images.values() for layer in layers}:
            with layer.open("rb") as content:
                digests[layer] = f"sha256:{hashlib.file_digest(content, 'sha256').hexdigest()}"
            archive.add(layer, layer.name)
            layer.unlink()
        for number, (name, (config, layers)) in enumerate(images.items()):
            root = {"type": "layers", "diff_ids": [digests[layer] for layer in layers]}
            image = {"architecture": architecture, "os": "linux", "config": config, "rootfs": root}
            _add(archive, f"{number}.json", json.dumps(image).encode())
            manifest.append({"Config": f"{number}.json", "RepoTags": [name], "Layers": [each.name for each in layers]})
        _add(archive, "manifest.json", json.dumps(manifest).encode())
    return path
