"""Each proxy, set up to do the same job as well as it can: check a Bearer against ten, and forward."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from subprocess import Popen

from certificates import Authority
from proxies import CONDA, PROGRAMS
from support import BINARY, Lab, curl_status, entry, eventually, hash_of, token

# As long as minted ones, since their length decides how much there is to hash.
NAMES = [f"{index:036}" for index in range(10)]
BEARER = f"Authorization: Bearer {token(NAMES[7])}"
KEEP_ALIVE = "keepalive_requests 1000000000;"


@dataclass
class Job:
    """With no backend, a proxy only answers, as a forward-auth endpoint would."""

    backend: str | None
    tls: bool = False
    grpc: bool = False
    unbuffered: bool = False


@dataclass
class Contender:
    process: Popen
    url: str
    credential: str = BEARER
    headers: tuple[str, ...] = ()


def place(lab: Lab, job: Job) -> tuple[int, str]:
    """A port, and the URL to ask for there."""
    if job.tls and not (lab.directory / "cert.pem").exists():
        Authority(lab.directory).issue(1)
    port = lab.port()
    return (
        port,
        f"{'https' if job.tls else 'http'}://127.0.0.1:{port}{'/x' if job.backend else '/api/auth/verify'}",
    )


def write(lab: Lab, name: str, contents: str | dict) -> Path:
    file = lab.directory / f"{len(lab.processes)}-{name}"
    file.write_text(contents if isinstance(contents, str) else json.dumps(contents))
    return file


def nginx(lab: Lab, job: Job) -> Contender:
    port, url = place(lab, job)
    known = "".join(f'"Bearer {token(name)}" {name};' for name in NAMES)
    pool = f"upstream backend {{ server {job.backend}; keepalive 128; {KEEP_ALIVE} }}"
    action = 'proxy_pass http://backend; proxy_http_version 1.1; proxy_set_header Connection "";'
    action += "proxy_buffering off;" if job.unbuffered else "proxy_buffers 16 64k;"
    if job.grpc:
        action = "grpc_pass grpc://backend;"
    if not job.backend:
        pool, action = "", "add_header X-Auth-Request-User $caller; return 200;"
    listen = f"listen 127.0.0.1:{port}{' http2' if job.grpc else ''}"
    if job.tls:
        listen += " ssl http2; ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3"
    server = f'server {{ {listen}; location / {{ if ($caller = "") {{ return 401; }} {action} }} }}'
    config = f"{KEEP_ALIVE} map_hash_bucket_size 128; map $http_authorization $caller {{ {known} }} {pool} {server}"
    return Contender(lab.nginx(config, port), url)


def haproxy(lab: Lab, job: Job) -> Contender:
    port, url = place(lab, job)
    known = write(lab, "tokens.map", "".join(f"{hash_of(name)[7:].upper()} {name}\n" for name in NAMES))
    protocol = "proto h2" if job.grpc else ""
    listen, action = protocol, f"server backend {job.backend} {protocol}"
    if job.tls:
        pair = "".join((lab.directory / name).read_text() for name in ("cert.pem", "key.pem"))
        listen = f"ssl crt {write(lab, 'pair.pem', pair)} alpn h2,http/1.1"
    if not job.backend:
        action = "http-request return status 200 hdr X-Auth-Request-User %[var(txn.caller)]"
    config = f"""
global
    nbthread 1
    maxconn 1000
defaults
    mode http
    timeout connect 10s
    timeout client 60s
    timeout server 60s
    {"option http-no-delay" if job.unbuffered else ""}
listen gate
    bind 127.0.0.1:{port} {listen}
    http-request set-var(txn.caller) http_auth_bearer,sha2(256),hex,map({known})
    http-request deny deny_status 401 unless {{ var(txn.caller) -m found }}
    http-reuse always
    {action}
"""
    return Contender(
        lab.spawn("/usr/sbin/haproxy", "-db", "-f", write(lab, "haproxy.cfg", config), port=port), url
    )


def envoy(lab: Lab, job: Job) -> Contender:
    port, url = place(lab, job)

    def address(text: str) -> dict:
        return {"socket_address": {"address": "127.0.0.1", "port_value": int(text.split(":")[1])}}

    def typed(kind: str, **settings: object) -> dict:
        return {
            "name": kind,
            "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **settings},
        }

    action = (
        {"route": {"cluster": "backend", "timeout": "0s"}}
        if job.backend
        else {"direct_response": {"status": 200}}
    )
    bearers = [
        {"name": "authorization", "string_match": {"exact": f"Bearer {token(name)}"}} for name in NAMES
    ]
    routes = [{"match": {"prefix": "/", "headers": [bearer]}, **action} for bearer in bearers]
    routes.append({"match": {"prefix": "/"}, "direct_response": {"status": 401}})
    manager = typed(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="gate",
        generate_request_id=False,
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        http_filters=[typed("filters.http.router.v3.Router", dynamic_stats=False)],
    )
    chain: dict = {"filters": [manager]}
    if job.tls:
        pair = {"certificate_chain": {"filename": "cert.pem"}, "private_key": {"filename": "key.pem"}}
        context = {"tls_certificates": [pair], "alpn_protocols": ["h2", "http/1.1"]}
        chain["transport_socket"] = typed(
            "transport_sockets.tls.v3.DownstreamTlsContext", common_tls_context=context
        )
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": address(job.backend or ":1")}}]}]
    cluster = {"name": "backend", "load_assignment": {"cluster_name": "backend", "endpoints": endpoints}}
    cluster |= {"http2_protocol_options": {}} if job.grpc else {}
    resources = {
        "listeners": [{"address": address(f":{port}"), "filter_chains": [chain]}],
        "clusters": [cluster],
    }
    config = write(lab, "envoy.json", {"static_resources": resources})
    (program,) = PROGRAMS.parent.glob("lib/*/site-packages/envoy/_bin/envoy")
    options = ["--disable-hot-restart", "--concurrency", 1, "--log-level", "error"]
    return Contender(lab.spawn(program, "-c", config, *options, port=port), url)


def traefik(lab: Lab, job: Job) -> Contender:
    """It has no way to check a token, so a route asks for the header, and Basic auth refuses the rest."""
    port, url = place(lab, job)
    known = " || ".join(f"Header(`Authorization`, `Bearer {token(name)}`)" for name in NAMES)
    common = {"service": "backend" if job.backend else "ping@internal", **({"tls": {}} if job.tls else {})}
    routing = {
        "routers": {
            "known": {"rule": known, **common},
            "rest": {"rule": "PathPrefix(`/`)", "middlewares": ["refuse"], **common},
        },
        "middlewares": {"refuse": {"basicAuth": {"users": ["nobody:-"]}}},
        "services": {
            "backend": {
                "loadBalancer": {"servers": [{"url": f"{'h2c' if job.grpc else 'http'}://{job.backend}"}]}
            }
        },
    }
    pair = {"certFile": "cert.pem", "keyFile": "key.pem"}
    tls = {"tls": {"stores": {"default": {"defaultCertificate": pair}}}} if job.tls else {}
    process = lab.spawn(
        PROGRAMS / "traefik",
        f"--entrypoints.gate.address=127.0.0.1:{port}",
        f"--providers.file.filename={write(lab, 'traefik.yml', {'http': routing, **tls})}",
        "--ping.manualrouting=true",
        "--global.checknewversion=false",
        "--global.sendanonymoususage=false",
        port=port,
    )
    # It listens before it has read its routes, and until then even a handshake may fail.
    eventually(lambda: curl_status("--insecure", "--retry", 5, "--retry-all-errors", url) == 401)
    return Contender(process, url)


def caddy(lab: Lab, job: Job) -> Contender:
    port, url = place(lab, job)
    transport = {"protocol": "http", "compression": False, "keep_alive": {"max_idle_conns_per_host": 128}}
    transport |= {"versions": ["h2c"]} if job.grpc else {}
    action = {"handler": "reverse_proxy", "upstreams": [{"dial": job.backend}], "transport": transport}
    known = {"header": {"Authorization": [f"Bearer {token(name)}" for name in NAMES]}}
    server = {
        "listen": [f"127.0.0.1:{port}"],
        "protocols": ["h1", "h2", "h2c"],
        "automatic_https": {"disable": True},
        "routes": [
            {"match": [known], "handle": [action if job.backend else {"handler": "static_response"}]},
            {"handle": [{"handler": "static_response", "status_code": 401}]},
        ],
    }
    apps: dict = {"http": {"servers": {"gate": server}}}
    if job.tls:
        server["tls_connection_policies"] = [{}]
        apps["tls"] = {"certificates": {"load_files": [{"certificate": "cert.pem", "key": "key.pem"}]}}
    config = write(lab, "caddy.json", {"admin": {"disabled": True}, "apps": apps})
    return Contender(
        lab.spawn(CONDA / "caddy", "run", "--config", config, port=port, env={"HOME": str(lab.directory)}),
        url,
    )


def vmauth(lab: Lab, job: Job) -> Contender:
    port, url = place(lab, job)
    users = [{"bearer_token": token(name), "url_prefix": f"http://{job.backend}"} for name in NAMES]
    config = write(lab, "vmauth.yml", {"users": users})
    return Contender(
        lab.spawn("vmauth", f"-auth.config={config}", f"-httpListenAddr=127.0.0.1:{port}", port=port), url
    )


def tokengate_config(job: Job) -> dict:
    config: dict = {"auth": {"admin_tokens": [entry(name) for name in NAMES]}}
    if job.backend:
        config["upstream"] = {"url": f"http://{job.backend}", **({"protocol": "h2"} if job.grpc else {})}
    if job.tls:
        config["server"] = {"tls": {"cert_file": "cert.pem", "key_file": "key.pem"}}
    return config


def tokengate(lab: Lab, job: Job, config: dict | None = None, binary: Path = BINARY) -> Contender:
    port, url = place(lab, job)
    file = write(lab, "gate.json", config or tokengate_config(job))
    return Contender(lab.gate(None, "--config", file, port=port, binary=binary).process, url)


Start = Callable[[Lab, Job], Contender]
RIVALS: dict[str, Start] = {"nginx": nginx, "HAProxy": haproxy}
OTHERS: dict[str, Start] = {"Envoy": envoy, "Traefik": traefik, "Caddy": caddy}
