"""A throwaway certificate authority."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat


def write_certificates(folder):
    """The three files of the Secret dfa-dask-tls."""
    authority, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    folder.mkdir()
    (folder / "ca.crt").write_bytes(_certificate("authority", authority, authority))
    (folder / "tls.crt").write_bytes(_certificate("dfa-dask", key, authority))
    (folder / "tls.key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return folder


def _certificate(name, key, authority):
    now, is_authority = datetime.now(UTC), key is authority
    builder = (
        x509.CertificateBuilder()
        .subject_name(x509.Name.from_rfc4514_string(f"CN={name}"))
        .issuer_name(x509.Name.from_rfc4514_string("CN=authority"))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=1))
        .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
    )
    return builder.sign(authority, hashes.SHA256()).public_bytes(Encoding.PEM)
