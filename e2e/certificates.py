"""Certificates made by OpenSSL, as an operator would make them, and nodes whose clients use TLS."""

import shutil
import ssl
import subprocess
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from cluster import Cluster, Member
from harness import Argument, Environment, Node

LOOPBACK_NAMES = "IP:127.0.0.1,DNS:localhost"


def openssl(*args: Argument) -> None:
    if not shutil.which("openssl"):
        pytest.skip("needs the openssl command")
    subprocess.run(["openssl", *args], capture_output=True, check=True)


@dataclass(frozen=True)
class Identity:
    cert: Path
    key: Path

    @property
    def flags(self) -> list[Argument]:
        return ["--tls-cert", self.cert, "--tls-key", self.key]

    def issue(self, name: str, names: str = LOOPBACK_NAMES, days: int = 2, authority: bool = False) -> "Identity":
        """A certificate that this one signs. With negative `days` it has expired."""
        issued = _at(self.cert.parent, name)
        request, extensions = issued.cert.with_suffix(".csr"), issued.cert.with_suffix(".ext")
        signs = "basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign"
        extensions.write_text(f"{signs if authority else f'subjectAltName={names}'}\nauthorityKeyIdentifier=keyid\n")
        openssl("req", *_new_key(issued, name), "-out", request)
        signer: list[Argument] = ["-CA", self.cert, "-CAkey", self.key, "-CAcreateserial"]
        openssl(
            "x509", "-req", "-in", request, *signer, "-days", str(days), "-extfile", extensions, "-out", issued.cert
        )
        return issued


def self_signed(folder: Path, name: str, names: str = LOOPBACK_NAMES) -> Identity:
    """OpenSSL marks it as an authority, so it can serve a node or sign for others."""
    made = _at(folder, name)
    extensions = ["-addext", f"subjectAltName={names}", "-addext", "keyUsage=digitalSignature,keyCertSign"]
    openssl("req", "-x509", *_new_key(made, name), *extensions, "-days", "2", "-out", made.cert)
    return made


def _at(folder: Path, name: str) -> Identity:
    return Identity(folder / f"{name}.pem", folder / f"{name}.key")


def _new_key(identity: Identity, name: str) -> list[Argument]:
    curve = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-pkeyopt", "ec_param_enc:named_curve"]
    return [*curve, "-nodes", "-keyout", identity.key, "-subj", f"/CN={name}"]


class SecureNode(Node):
    """Its own HTTP requests check no certificate, so that a test can give it any. Tests of trust bring a client."""

    def _connection(self) -> HTTPConnection:
        if not self.http_url.startswith("https:"):
            return super()._connection()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        return HTTPSConnection(urlsplit(self.http_url).netloc, timeout=self.request_seconds, context=context)


class SecureMember(SecureNode, Member):
    pass


class SecureCluster(Cluster):
    def make(self, role: str, *flags: Argument, env: Environment = None) -> Member:
        member = super().make(role, *flags, env=env)
        member.__class__ = SecureMember
        return member
