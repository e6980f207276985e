"""Several real services behind one gate, and two hosts in front of it through each proxy."""

import http.client
import json
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import requests
from playwright.sync_api import expect

import apps
import proxies
from certificates import Authority
from grpc_service import OPTIONS, Server, bearer_metadata, outcome
from h2_client import Client
from pages import inspect
from support import ROOT, TIMEOUT, bearer, entry, eventually, paste, shipped, token
from test_oidc import ACCOUNTS, Setup

KERNEL = """async () => {
    const xsrf = document.cookie.match(/_xsrf=([^;]*)/)[1];
    const kernel = await (await fetch("/api/kernels", {method: "POST", headers: {"X-XSRFToken": xsrf}})).json();
    const socket = new WebSocket(`ws://${location.host}/api/kernels/${kernel.id}/channels`);
    const header = {msg_id: "1", msg_type: "execute_request", session: "s", username: "", version: "5.3"};
    socket.onopen = () => socket.send(JSON.stringify({header, parent_header: {}, metadata: {}, channel: "shell", content: {code: "6 * 7", silent: false}}));
    return await new Promise((resolve, reject) => {
        socket.onclose = reject;
        socket.onmessage = ({data}) => JSON.parse(data).msg_type == "execute_result" && resolve(JSON.parse(data).content.data["text/plain"]);
    });
}"""


def start_jupyter(lab):
    options = {"env": apps.environment(lab), "start_new_session": True}
    jupyter = lab.spawn(apps.PROGRAMS / "jupyter-lab", "--sock=lab.sock", *apps.JUPYTER_FLAGS, **options)
    eventually(lambda: "is running at" in jupyter.log.read_text())


def test_prometheus_jupyter_and_grpc_share_one_gate_and_one_sign_in(lab, page):
    assert len((ROOT / "config/services.json").read_text().splitlines()) < 25
    prometheus, at_lab, at_traces = (f"127.0.0.1:{lab.port()}" for _ in range(3))
    (lab.directory / "prometheus.yml").write_text("{}")
    flags = [f"--web.listen-address={prometheus}", "--web.external-url=/prom", "--web.route-prefix=/"]
    lab.spawn("prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", *flags)
    start_jupyter(lab)
    with Server() as server, grpc.insecure_channel(at_traces, OPTIONS) as channel:
        listed = [entry("all"), *(entry(name, services=[name]) for name in ("metrics", "lab", "traces"))]
        addresses = {
            "127.0.0.1:9090": prometheus,
            "/run/jupyter/lab.sock": "lab.sock",
            "http://127.0.0.1:4317": server.url,
            "127.0.0.1:8081": at_lab,
            "127.0.0.1:8082": at_traces,
            '"admin_tokens": []': f'"admin_tokens": {json.dumps(listed)}',
        }
        gate = lab.gate(shipped("services.json", addresses))
        eventually(lambda: requests.get(f"{gate.url}/prom/-/ready", headers=bearer("all")).ok)
        assert requests.get(f"{gate.url}/prom/-/healthy").ok

        def statuses(name):
            urls = [f"{gate.url}/prom/api/v1/query?query=1", f"http://{at_lab}/api/contents"]
            call = outcome(lambda: channel.unary_unary("/Test/One")(b"ok", TIMEOUT, bearer_metadata(name)))
            return [*(requests.get(url, headers=bearer(name)).status_code for url in urls), call]

        denied = grpc.StatusCode.PERMISSION_DENIED
        assert list(map(statuses, ("metrics", "lab", "traces"))) == [
            [200, 403, denied],
            [403, 200, denied],
            [403, 403, b"ok"],
        ]

        page.set_default_timeout(TIMEOUT * 1000)
        page.goto(f"http://{at_lab}/lab")
        expect(page.get_by_text("to continue to lab")).to_be_visible()
        inspect(page, "sign-in-to-service")
        paste(page, token("all"))
        page.wait_for_selector(".jp-Launcher")
        assert page.evaluate(KERNEL) == "42"

        page.goto(gate.url)
        assert page.get_by_role("region", name="Services").locator(".tag").all_inner_texts() == ["up"] * 3
        inspect(page, "services")
        failed = []
        page.on(
            "response",
            lambda response: response.status in (400, 401, 403, 502) and failed.append(response.url),
        )
        page.get_by_role("region", name="Services").get_by_role("link", name="metrics").click()
        page.wait_for_url(f"{gate.url}/prom/**")
        page.wait_for_load_state()
        assert "Prometheus" in page.title() and not failed


@pytest.mark.parametrize("start", proxies.ALL.values(), ids=proxies.ALL)
def test_two_hosts_get_their_own_policy_through_each_proxy(lab, echo, start):
    services = {
        "wiki": {"hosts": ["wiki.test"], "rules": [{"path": "/open", "access": "public"}]},
        "lab": {"hosts": ["lab.test"], "rules": [{"path": "/", "access": "write"}]},
    }
    listed = [entry("wiki", services=["wiki"]), entry("lab", services=["lab"]), entry("read", role="read")]
    gate, port = (
        lab.gate({"server": {"mount": "/_gate"}, "services": services, "auth": {"admin_tokens": listed}}),
        lab.port(),
    )
    start(lab, port, gate.address, echo.address)

    def status(host, target, name=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=TIMEOUT)
        connection.request("GET", target, headers={"Host": host, **(bearer(name) if name else {}), **headers})
        return connection.getresponse().status

    for host, expected in [("wiki.test", [200, 200, 403, 200]), (f"LAB.test:{port}", [401, 403, 200, 403])]:
        found = [status(host, "/open"), *(status(host, "/x", name) for name in ("wiki", "lab", "read"))]
        # That recipe sends every client without a token to sign in.
        assert [401 if each == 302 else each for each in found] == expected, host
    assert status("lab.test", "/x", "wiki", **{"X-Forwarded-Host": "wiki.test"}) == 403
    # A proxy routes this by the URL's host.
    assert status("wiki.test", "http://lab.test/x", "wiki") in (400, 403)


def test_no_variant_of_an_http2_authority_leads_a_token_to_another_service(lab, echo):
    Authority(lab.directory).issue(1)
    services = {
        "lab": {"url": f"{echo.url}/lab", "hosts": ["lab.test"], "preserve_host": True},
        "prom": {"url": f"{echo.url}/prom", "path": "/prom", "strip_path": True},
    }
    names = ["default", "lab", "prom"]
    hosts = [
        "lab.test",
        "LAB.test.:1",
        "other.test",
        "other.test:443",
        "other.test@lab.test",
        "lab.test..",
        "lab.test,other.test",
    ]
    paths = [
        "/x",
        "/prom",
        "/prom/x",
        "/Prom/x",
        "//prom/x",
        "/%70rom/x",
        "/x/../prom/x",
        "/prom;a/x",
        "//lab.test/x",
    ]
    for trusted in ([], ["127.0.0.1"]):
        gate = lab.gate(
            {
                "server": {
                    "tls": {"cert_file": "cert.pem", "key_file": "key.pem"},
                    "trusted_proxies": trusted,
                },
                "upstream": {"url": f"{echo.url}/default"},
                "services": services,
                "auth": {"watch": False, "admin_tokens": [entry(name, services=[name]) for name in names]},
            }
        )
        client, seeded, reached = Client(gate.port), random.Random(1), set()
        for _ in range(600):
            name, authority, path = (seeded.choice(among) for among in (names, hosts, paths))
            others = [
                (header, seeded.choice(hosts))
                for header in ("host", "x-forwarded-host")
                if seeded.random() < 0.3
            ]
            response = client.get(
                path, headers=[("authorization", f"Bearer {token(name)}"), *others], authority=authority
            )
            if response.status == 200:
                seen = json.loads(response.body)
                forwarded = dict(seen["headers"])
                assert seen["target"].split("/")[1] == name, (authority, path, others)
                assert {"lab" in forwarded[header].lower() for header in ("host", "x-forwarded-host")} == {
                    name == "lab"
                }
                reached.add(name)
        assert reached == set(names)


def test_a_single_sign_on_user_has_a_role_for_each_service(lab, echo, page):
    setup = Setup(lab, echo)
    setup.config["services"] = {name: {"url": echo.url, "path": f"/{name}"} for name in ("lab", "llm")}
    everywhere, at_llm = (
        {"email": "ada@example.com", "role": "read"},
        {"sub": "ada", "role": "admin", "services": ["llm"]},
    )
    setup.set_users([everywhere, at_llm])
    setup.set_accounts(ACCOUNTS)
    cookie = setup.sign_in(page, "ada")

    def roles():
        responses = [
            requests.get(f"{setup.gate.url}/{path}", cookies=cookie)
            for path in ("llm", "lab", "api/auth/status")
        ]
        return [
            dict(response.json()["headers"])["x-auth-request-role"] if response.ok else response.status_code
            for response in responses
        ]

    assert roles() == ["admin", "read", 403]
    setup.set_users([at_llm])
    assert roles() == ["admin", 403, 403]
    assert requests.get(f"{setup.gate.url}/auth/account", cookies=cookie).ok


def test_killing_one_of_two_upstreams_under_load_fails_only_writes_that_were_in_flight(lab):
    ports, clients = {name: lab.port() for name in "ab"}, 8

    def start(name):
        return lab.nginx(f"server {{ listen 127.0.0.1:{ports[name]}; return 200 {name}; }}", ports[name])

    first, _ = start("a"), start("b")
    gate = lab.gate({"upstream": {"url": [f"http://127.0.0.1:{port}" for port in ports.values()]}})
    results, done = [], threading.Event()

    def load(method):
        connection = http.client.HTTPConnection(gate.address, timeout=TIMEOUT)
        while not done.is_set() and len(results) < 500_000:
            connection.request(method, "/", "body" if method == "POST" else None)
            response = connection.getresponse()
            results.append(
                (
                    method,
                    response.read().decode()
                    if response.status == 200
                    else response.read() and response.status,
                )
            )

    def next_results():
        begun = len(results)
        eventually(lambda: len(results) > begun + 1000)
        return Counter(result for _, result in results[begun + clients :])

    with ThreadPoolExecutor(clients) as pool:
        running = [pool.submit(load, ("GET", "POST")[index % 2]) for index in range(clients)]
        try:
            assert set(next_results()) == {"a", "b"}
            first.kill()
            gate.expect_log("is down")
            next_results()
            assert set(next_results()) == {"b"}
            start("a")
            gate.expect_log("is up again")
            assert set(next_results()) == {"a", "b"}
        finally:
            done.set()
    assert [each.result() for each in running] == [None] * clients
    failed = [each for each in results if each[1] not in ports]
    print(f"{len(failed)} of {len(results)} failed")
    assert set(failed) <= {("POST", 502)} and len(failed) <= clients // 2
