"""A mock of a platform that issues JWTs to its workloads. PyJWT signs them."""

import json
import secrets
import threading
import time

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from support import Handler, Service

AUDIENCE = "https://gate.example.com"
CURVES = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}


class Key:
    def __init__(self, algorithm="RS256", bits=2048):
        self.algorithm, self.id = algorithm, secrets.token_hex(8)
        if algorithm in CURVES:
            self.private = ec.generate_private_key(CURVES[algorithm]())
        elif algorithm == "EdDSA":
            self.private = ed25519.Ed25519PrivateKey.generate()
        else:
            self.private = rsa.generate_private_key(65537, bits)
        public = json.loads(jwt.get_algorithm_by_name(algorithm).to_jwk(self.private.public_key()))
        self.jwk = {**public, "kid": self.id, "alg": algorithm}


class Platform:
    def __init__(self, tls=None, algorithm="RS256"):
        self.keys, self.fetches, self.bearer, self.status = [Key(algorithm)], 0, None, 200
        self.responding = threading.Event()
        self.responding.set()
        platform = self

        class Routes(Handler):
            def do_GET(self):
                platform.responding.wait(60)
                if self.headers["Authorization"] != (platform.bearer and f"Bearer {platform.bearer}"):
                    self.reply({}, 401)
                elif self.path == "/keys":
                    platform.fetches += 1
                    self.reply(platform.key_set(), platform.status)
                else:
                    self.reply({"issuer": platform.issuer, "jwks_uri": f"{platform.url}/keys"})

        self.url = self.issuer = Service(Routes, tls).url

    def key_set(self):
        return {"keys": [key.jwk for key in self.keys]}

    def config(self, claims=None, entry=None, **settings):
        allow = [{"label": "job", "claims": claims or {"sub": "job"}, **(entry or {})}]
        return {"issuer": self.issuer, "audience": AUDIENCE, "allow": allow, **settings}

    def claims(self, changes=None):
        now = int(time.time())
        defaults = {
            "iss": self.issuer,
            "aud": AUDIENCE,
            "sub": "job",
            "iat": now,
            "exp": now + 3600,
            "jti": secrets.token_hex(16),
        }
        return {name: value for name, value in (defaults | (changes or {})).items() if value is not None}

    def sign(self, changes=None, key=None, **header):
        key = key or self.keys[-1]
        return jwt.encode(self.claims(changes), key.private, key.algorithm, {"kid": key.id, **header})
