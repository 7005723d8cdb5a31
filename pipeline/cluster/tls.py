"""A study's key. Whoever can talk to a Dask scheduler or worker can run code in it, so each end must show the key."""

import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

_VALIDITY = timedelta(days=3650)  # either way, since nodes' clocks differ. A key dies with its scheduler
_CERTIFICATE = "-----BEGIN CERTIFICATE-----"


def new_key() -> str:
    """A private key and the certificate that it signs for itself, as PEM text."""
    private = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "drapsweep")])
    now = datetime.now(UTC)
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=private.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=(now - _VALIDITY).replace(tzinfo=None),
        not_valid_after=(now + _VALIDITY).replace(tzinfo=None),
    ).sign(private, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = private.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return (secret + certificate.public_bytes(pem)).decode()


def security_of(key: str) -> Security:
    """Mutual TLS that trusts this key alone, whatever Dask's configuration says."""
    start = key.index(_CERTIFICATE)
    roles = ("client", "scheduler", "worker")
    return Security(
        require_encryption=True,
        tls_ca_file=key[start:],
        tls_ciphers=None,
        tls_min_version=ssl.TLSVersion.TLSv1_3,
        tls_max_version=None,
        **{f"tls_{role}_cert": key[start:] for role in roles},
        **{f"tls_{role}_key": key[:start] for role in roles},
    )
