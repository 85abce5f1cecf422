"""A certificate authority for one test."""

import datetime
import ipaddress
import itertools
import ssl

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM
NUMBERS = itertools.count(1)


def alternative_name(text):
    try:
        return x509.IPAddress(ipaddress.ip_address(text))
    except ValueError:
        return x509.DNSName(text)


class Authority:
    """`parent` makes it an intermediate one."""

    def __init__(self, directory, parent=None):
        self.directory = directory
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name.from_rfc4514_string(f"CN=authority {next(NUMBERS)}")
        pem = (parent or self).sign(self.name, self.key, x509.BasicConstraints(True, None), 1)
        self.chain = pem if parent else b""
        self.path = self.save(pem)

    def save(self, content):
        path = self.directory / f"{next(NUMBERS)}.pem"
        path.write_bytes(content)
        return path

    def sign(self, name, key, extension, days):
        now = datetime.datetime.now(datetime.timezone.utc)
        builder = x509.CertificateBuilder(
            self.name, name, key.public_key(), next(NUMBERS),
            (now - datetime.timedelta(9)).replace(tzinfo=None),
            (now + datetime.timedelta(days)).replace(tzinfo=None))
        return builder.add_extension(extension, True).sign(self.key, hashes.SHA256()).public_bytes(
            PEM)

    def issue(self, *names, days=1):
        """Returns the path of a file with the certificate, its chain and its key."""
        key = ec.generate_private_key(ec.SECP256R1())
        extension = x509.SubjectAlternativeName(map(alternative_name, names))
        return self.save(
            self.sign(x509.Name.from_rfc4514_string("CN=holder"), key, extension, days) + self.chain
            + key.private_bytes(PEM, serialization.PrivateFormat.PKCS8,
                                serialization.NoEncryption()))

    def client_context(self, certificate=None):
        context = ssl.create_default_context(cafile=self.path)
        if certificate:
            context.load_cert_chain(certificate)
        return context
