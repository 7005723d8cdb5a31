"""The TLS key that protects a study's Dask cluster.

Whoever can talk to a Dask scheduler or worker can run code in it. So both ends of every connection must prove that they
have the key.
"""

import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

# A certificate is valid this far into both the past and the future, since the nodes' clocks may differ. A long life is
# harmless, because a key is useless once its scheduler has ended.
_VALIDITY = timedelta(days=3650)
_CERTIFICATE_START = "-----BEGIN CERTIFICATE-----"


def new_key() -> str:
    """Generate a private key and a self-signed certificate for it, and return both as one PEM text."""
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


def make_security(key: str) -> Security:
    """Return Dask's settings for mutual TLS that trusts only this key, whatever Dask's configuration says."""
    start = key.index(_CERTIFICATE_START)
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
