"""The certificates, keys and login of an OPC UA connection."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from milops_rt.config.opcua import OpcUaConfig
from milops_rt.config.secrets import OPCUA_PASSWORD
from milops_rt.errors import InputError

T = TypeVar("T")
POLICY, MODE = SecurityPolicyBasic256Sha256, ua.MessageSecurityMode.SignAndEncrypt
_LIMIT_BYTES = 1_000_000


def secure(client: Client, config: OpcUaConfig) -> None:
    """Files are read anew, so renewed ones are picked up. Raises InputError."""
    client.application_uri = "urn:milops-rt:controller"
    if config.cert_file and config.key_file and config.server_cert_file:
        own = read_certificate(config.cert_file, "opcua.cert_file")
        key = read_key(config.key_file, "opcua.key_file", own)
        server = read_certificate(config.server_cert_file, "opcua.server_cert_file")
        client.application_uri = application_uri(own, "opcua.cert_file")
        client.security_policy = POLICY(server, own, key, MODE)
        client.uaclient.set_security(client.security_policy)
    if config.user_cert_file and config.user_key_file:
        client.user_certificate = user = read_certificate(
            config.user_cert_file, "opcua.user_cert_file"
        )
        client.user_private_key = read_key(config.user_key_file, "opcua.user_key_file", user)
    if config.username:
        client.set_user(config.username)
        client.set_password(OPCUA_PASSWORD.read(config.password_file) or "")


def check_credentials(config: OpcUaConfig, source: str) -> None:
    """Find at the start, or at a reload, what would make every connection fail."""
    try:
        secure(Client(config.url), config)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_certificate(path: Path, setting: str) -> x509.Certificate:
    pem, der = x509.load_pem_x509_certificate, x509.load_der_x509_certificate
    certificate = _read(path, setting, "a certificate", pem, der)
    with contextlib.suppress(ValueError, UnsupportedAlgorithm):
        if hasattr(certificate.public_key(), "encrypt"):
            return certificate
    raise InputError(f"{setting}: {path} has no RSA key, which Basic256Sha256 needs.")


def read_key(path: Path, setting: str, certificate: x509.Certificate) -> RSAPrivateKey:
    key = _read(
        path,
        setting,
        "an unencrypted key",
        lambda data: serialization.load_pem_private_key(data, None),
        lambda data: serialization.load_der_private_key(data, None),
    )
    if not isinstance(key, RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{setting}: {path} is not the key of its certificate. Give the pair.")
    return key


def application_uri(certificate: x509.Certificate, setting: str) -> str:
    """A peer refuses a certificate that does not name the application which shows it."""
    try:
        extensions = certificate.extensions
    except (x509.DuplicateExtension, x509.UnsupportedGeneralNameType, ValueError) as error:
        raise InputError(
            f"{setting}: the certificate's extensions are not valid ({error}). OpenSSL 1.1.1 "
            "writes an extension twice if both its configuration and -addext give it. Make a new "
            "certificate with the command in docs/scada.md."
        ) from None
    for extension in extensions:
        if isinstance(names := extension.value, x509.SubjectAlternativeName):
            for uri in names.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise InputError(
        f"{setting}: the certificate has no URI among its alternative names, which OPC UA "
        "requires. docs/scada.md has a command that makes one."
    )


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, because that is what servers show beside a certificate."""
    return certificate.fingerprint(hashes.SHA1()).hex()


def _read(
    path: Path, setting: str, what: str, pem: Callable[[bytes], T], der: Callable[[bytes], T]
) -> T:
    try:
        with path.open("rb") as file:
            data = file.read(_LIMIT_BYTES)
        return pem(data) if b"-----BEGIN" in data else der(data)
    except OSError as error:
        cause = error.strerror
    except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion):
        cause = f"it is not {what}"
    raise InputError(f"{setting}: cannot use {path}: {cause}. Give {what} as PEM or DER.")
