"""Each proxy, set up to do the same job as well as it can: check a Bearer against ten, and forward."""

import json
import urllib.request
from dataclasses import dataclass
from subprocess import Popen

from platforms import Platform
from support import BINARY, entry, hash_of, token

# As long as minted ones, since their length decides how much there is to hash.
NAMES = [f"{index:036}" for index in range(10)]
BEARER = f"Authorization: Bearer {token(NAMES[7])}"
KEEP_ALIVE = "keepalive_requests 1000000000;"


@dataclass
class Contender:
    process: Popen
    url: str
    credential: str = BEARER
    headers: tuple = ()


def upstream(lab):
    port = lab.port()
    lab.nginx(f'{KEEP_ALIVE} server {{ listen 127.0.0.1:{port}; return 200 "{"x" * 200}"; }}', port)
    return f"127.0.0.1:{port}"


def nginx(lab, backend=None):
    """With no backend it only answers, as a forward-auth endpoint would."""
    port = lab.port()
    known = "".join(f'"Bearer {token(name)}" {name};' for name in NAMES)
    if backend:
        pool = f"upstream backend {{ server {backend}; keepalive 128; {KEEP_ALIVE} }}"
        action = 'proxy_pass http://backend; proxy_http_version 1.1; proxy_set_header Connection "";'
    else:
        pool, action = "", "add_header X-Auth-Request-User $caller; return 200;"
    server = (
        f'server {{ listen 127.0.0.1:{port}; location / {{ if ($caller = "") {{ return 401; }} {action} }} }}'
    )
    config = f"{KEEP_ALIVE} map_hash_bucket_size 128; map $http_authorization $caller {{ {known} }} {pool} {server}"
    return Contender(lab.nginx(config, port), f"http://127.0.0.1:{port}/x")


def haproxy(lab, backend):
    port = lab.port()
    (lab.directory / "tokens.map").write_text(
        "".join(f"{hash_of(name)[7:].upper()} {name}\n" for name in NAMES)
    )
    (lab.directory / "haproxy.cfg").write_text(f"""
global
    nbthread 1
    maxconn 1000
defaults
    mode http
    timeout connect 10s
    timeout client 60s
    timeout server 60s
listen gate
    bind 127.0.0.1:{port}
    http-request deny deny_status 401 unless {{ http_auth_bearer,sha2(256),hex,map(tokens.map) -m found }}
    http-reuse always
    server backend {backend}
""")
    return Contender(
        lab.spawn("/usr/sbin/haproxy", "-db", "-f", "haproxy.cfg", port=port), f"http://127.0.0.1:{port}/x"
    )


def caddy(lab, backend):
    port = lab.port()
    known = "".join(f'header Authorization "Bearer {token(name)}"\n' for name in NAMES)
    pool = "transport http {\nkeepalive_idle_conns_per_host 128\ncompression off\n}"
    site = f"http://:{port} {{\nbind 127.0.0.1\n@known {{\n{known}}}\nhandle @known {{\nreverse_proxy {backend} {{\n{pool}\n}}\n}}\nrespond 401\n}}\n"
    return Contender(lab.caddy(site, port), f"http://127.0.0.1:{port}/x")


def vmauth(lab, backend):
    port = lab.port()
    users = [{"bearer_token": token(name), "url_prefix": f"http://{backend}"} for name in NAMES]
    (lab.directory / "vmauth.yml").write_text(json.dumps({"users": users}))
    process = lab.spawn("vmauth", "-auth.config=vmauth.yml", f"-httpListenAddr=127.0.0.1:{port}", port=port)
    return Contender(process, f"http://127.0.0.1:{port}/x")


def tokengate_config(backend, count=10):
    listed = [entry(name) for name in NAMES] + [
        entry(f"extra-{index}") for index in range(count - len(NAMES))
    ]
    return {"upstream": {"url": f"http://{backend}"}, "auth": {"admin_tokens": listed}}


def tokengate(lab, backend, count=10, binary=BINARY):
    file = lab.directory / f"gate-{len(lab.processes)}.json"
    file.write_text(json.dumps(tokengate_config(backend, count)))
    gate = lab.gate(None, "--config", file, binary=binary)
    return Contender(gate.process, f"{gate.url}/x")


def tokengate_limited(lab, backend):
    """The limits are counted, and never reached."""
    config, file = tokengate_config(backend), lab.directory / "limited.json"
    for each in config["auth"]["admin_tokens"]:
        each |= {"limits": {"rate": "10000000/s", "concurrent": 1000}, "networks": ["127.0.0.0/8"]}
    file.write_text(json.dumps(config))
    gate = lab.gate(None, "--config", file)
    return Contender(gate.process, f"{gate.url}/x")


def tokengate_services(lab, backend, count):
    """Half of them are chosen by host and half by path. The request is for one that has both."""
    services = {f"s{n}": {"hosts": [f"s{n}.test"]} if n % 2 else {"path": f"/s{n}"} for n in range(1, count)}
    services["asked"] = {"hosts": ["asked.test"], "path": "/x"}
    config = tokengate_config(backend)
    upstream = config.pop("upstream")
    config["services"] = {name: {**upstream, **service} for name, service in services.items()}
    file = lab.directory / f"services-{count}.json"
    file.write_text(json.dumps(config))
    gate = lab.gate(None, "--config", file)
    return Contender(gate.process, f"{gate.url}/x", headers=("Host: asked.test",))


def tokengate_jwt(lab, backend):
    """The JWT is as long as a pod's. Also gives one whose signature is no good."""
    platform, config = Platform(), tokengate_config(backend)
    config["auth"]["issuers"] = [platform.config()]
    file = lab.directory / "jwt.json"
    file.write_text(json.dumps(config))
    gate, good = lab.gate(None, "--config", file), platform.sign({"padding": "x" * 300})
    forged = f"{good.rpartition('.')[0]}.{platform.sign().rpartition('.')[2]}"
    return [
        Contender(gate.process, f"{gate.url}/x", f"Authorization: Bearer {text}") for text in (good, forged)
    ]


def tokengate_cookie(lab, backend):
    gate = tokengate(lab, backend)
    body = json.dumps({"token": token(NAMES[7])}).encode()
    with urllib.request.urlopen(gate.url.replace("/x", "/api/v1/session"), body) as reply:
        return Contender(gate.process, gate.url, f"Cookie: {reply.headers['Set-Cookie'].split(';')[0]}")


def as_forward_auth(contender):
    asked = ("X-Forwarded-Method: GET", "X-Forwarded-Uri: /x")
    return Contender(contender.process, contender.url.replace("/x", "/api/auth/verify"), headers=asked)
