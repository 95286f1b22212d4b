"""Runs the test cluster until Ctrl-C or the end of COMMAND, and then removes every trace of it."""

import argparse
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress

from kubernetes import tools
from kubernetes.control_plane import ControlPlane
from kubernetes.processes import isolated
from kubernetes.testbed import own_testbed
from kubernetes.volumes import Volumes
from programs import MissingInstaller


def start(stack: ExitStack, control_plane: str | None) -> dict[str, str]:
    """Returns the variables that lead to the cluster."""
    if control_plane:
        plane = stack.enter_context(ControlPlane(control_plane))
        stack.enter_context(Volumes(plane.api, plane.folder / "volumes"))
        variables = {"KUBECONFIG": str(plane.kubeconfig)}
    else:
        settings = stack.enter_context(own_testbed()).settings
        variables = {"KUBECONFIG": settings.kubeconfig, **settings.variables()}
    return variables | {"PATH": f"{tools.kubectl().parent}:{tools.helm(tools.HELM_4).parent}:{isolated()['PATH']}"}


def main() -> int:
    parser = argparse.ArgumentParser(prog="PYTHONPATH=e2e python -m kubernetes", description=__doc__)
    parser.add_argument("--control-plane", action="store_true", help="start no node and no S3 server; needs no root")
    parser.add_argument("--oldest", action="store_true", help=f"start only a control plane, of version {tools.OLDEST}")
    parser.add_argument("command", nargs=argparse.REMAINDER, metavar="COMMAND", help="run this with the variables set")
    options = parser.parse_args()
    control_plane = tools.OLDEST if options.oldest else tools.CURRENT if options.control_plane else None
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        try:
            variables = start(stack, control_plane)
        except (MissingInstaller, PermissionError, FileNotFoundError) as error:
            sys.exit(f"error: {error}")
        if options.command:
            return subprocess.run(options.command, env=isolated(variables), check=False).returncode
        print("export", *(f"{name}={shlex.quote(value)}" for name, value in variables.items()), flush=True)
        print("The cluster is ready; Ctrl-C ends it", file=sys.stderr)
        signal.pause()
    return 130


sys.exit(main())
