"""Three replicas behind real nginx, sharing only the config file."""

import time

import requests

from support import eventually_revoked, token, tokens


def test_one_cookie_works_on_all_and_a_revocation_reaches_all(lab, echo):
    config = {"upstream": {"url": echo.url}, "auth": tokens("a", "b")}
    replicas, port = [lab.gate(config), lab.gate(), lab.gate()], lab.port()
    servers = "".join(f"server {replica.address};" for replica in replicas)
    lab.nginx(
        f"upstream gates {{ {servers} }} server {{ listen 127.0.0.1:{port};"
        " location / { proxy_pass http://gates; add_header Served-By $upstream_addr; } }",
        port,
    )
    client, site = requests.Session(), f"http://127.0.0.1:{port}"
    client.post(f"{site}/api/v1/session", json={"token": token("a")})
    served = {
        (response.status_code, response.headers["Served-By"]) for response in map(client.get, [site] * 6)
    }
    assert served == {(200, replica.address) for replica in replicas}

    killed = replicas.pop()
    killed.process.kill()
    killed.process.wait()
    assert {client.get(site).status_code for _ in range(6)} == {200}

    replicas.append(lab.gate(port=killed.port))
    replicas[0].configure({**config, "auth": tokens("b")})
    written = time.monotonic()
    eventually_revoked(lambda: all(client.get(replica.url).status_code == 401 for replica in replicas))
    print(f"revoked on all after {time.monotonic() - written:.2f} s")
