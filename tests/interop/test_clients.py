"""Real clients, each sending a token in its own way. With a preset, the read role can do the usual reads and nothing else."""

import json
import random
import time
import zipfile

import anthropic
import ollama
import openai
import pytest
import requests
from playwright.sync_api import expect

import apps
import proxies
from apps import LARGE, PROGRAMS, behind_preset, environment
from support import TIMEOUT, Handler, Service, bearer, entry, eventually, paste, run, token

DENIAL_MESSAGE = "The token is unknown, expired or revoked."


def with_password(url, name):
    return url.replace("://", f"://anyone:{token(name)}@")


def test_pip_uv_and_twine(lab):
    gate, wheel = behind_preset(lab, apps.pypi(lab), "pypi"), lab.directory / "sample-1-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("sample.py", "")
        archive.writestr("sample-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: sample\nVersion: 1\n")
        archive.writestr(
            "sample-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        )
        archive.writestr("sample-1.dist-info/RECORD", "")

    def succeeds(program, *arguments):
        return (
            run(
                PROGRAMS / program, *arguments, cwd=lab.directory, env=environment(lab), check=False
            ).returncode
            == 0
        )

    upload = ["upload", "--non-interactive", "--repository-url", gate.url, wheel, "-u", "__token__", "-p"]
    assert [succeeds("twine", *upload, token(name)) for name in ("read", "write")] == [False, True]
    for name in ("wrong", "read"):
        flags = ["--index-url", with_password(gate.url, name) + "/simple", "sample"]
        by_pip = succeeds(
            "pip",
            "--isolated",
            "--disable-pip-version-check",
            "--no-input",
            "install",
            "--target",
            "pip",
            *flags,
        )
        by_uv = succeeds("uv", "--no-config", "pip", "install", "--target", "uv", *flags)
        assert by_pip == by_uv == (name == "read")
    assert (lab.directory / "pip/sample.py").exists() and (lab.directory / "uv/sample.py").exists()


@pytest.mark.parametrize("way", ["proxy", "nginx recipe"])
def test_git_clones_and_pushes(lab, way):
    url = apps.git(lab)
    site = behind_preset(lab, url, "git").url
    if way == "nginx recipe":
        listed, port = [entry(role, role=role) for role in ("read", "write")], lab.port()
        gate = lab.gate(
            {"server": {"mount": "/_gate"}, "upstream": {"preset": "git"}, "auth": {"admin_tokens": listed}}
        )
        proxies.nginx(lab, port, gate.address, url.removeprefix("http://"))
        site = f"http://127.0.0.1:{port}"

    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        env = environment(lab, GIT_TERMINAL_PROMPT="0")
        return run("git", *identity, *arguments, cwd=lab.directory, env=env, check=False).returncode == 0

    remote = {name: with_password(site, name) + "/team/a.git" for name in ("wrong", "read", "write")}
    assert git("init", "--initial-branch=main", "work")
    # Large enough for git to send it in chunks.
    (lab.directory / "work/data").write_bytes(random.Random(1).randbytes(3_000_000))
    assert git("-C", "work", "add", ".") and git("-C", "work", "commit", "-m", "first")
    assert [git("-C", "work", "push", url, "main") for url in remote.values()] == [False, False, True]
    assert [git("clone", remote[name], name) for name in ("wrong", "read")] == [False, True]
    assert (lab.directory / "read/data").stat().st_size == 3_000_000


def test_a_webdav_client(lab):
    gate = behind_preset(lab, apps.webdav(lab), "webdav")

    def cadaver(name):
        (lab.directory / ".netrc").write_text(f"machine 127.0.0.1 login anyone password {token(name)}\n")
        (lab.directory / "new.txt").write_text("new")
        commands = "ls\ncat notes.txt\nput new.txt\nmove notes.txt moved.txt\nquit\n"
        output = run(
            "cadaver", gate.url, input=commands, cwd=lab.directory, env=environment(lab, PAGER="cat")
        ).stdout
        return "kept" in output, sorted(file.name for file in (lab.directory / "share").iterdir())

    assert cadaver("read") == (True, ["notes.txt"])
    assert cadaver("write") == (True, ["moved.txt", "new.txt"])


def test_prometheus_scrapes_with_basic_auth(lab):
    gate, port = lab.gate({"auth": {"admin_tokens": [entry("read", role="read")]}}), lab.port()
    job = {
        "job_name": "gate",
        "scrape_interval": "1s",
        "metrics_path": "/api/v1/metrics",
        "basic_auth": {"username": "prometheus", "password": token("read")},
        "static_configs": [{"targets": [gate.address]}],
    }
    lab.prometheus(json.dumps({"scrape_configs": [job]}), port)
    up = eventually(
        lambda: requests.get(f"http://127.0.0.1:{port}/api/v1/query?query=up").json()["data"]["result"]
    )
    assert up[0]["value"][1] == "1"


class Models(Handler):
    """A mock that streams two words in each API's format, and returns 500 if it receives a token."""

    def do_POST(self):
        self.body()
        lines = {
            "/api/chat": lambda word: json.dumps({"message": {"role": "assistant", "content": word}}) + "\n",
            "/v1/chat/completions": lambda word: (
                f"data: {json.dumps({'choices': [{'delta': {'content': word}}]})}\n\n"
            ),
            "/v1/messages": lambda word: (
                "event: content_block_delta\n"
                + f"data: {json.dumps({'type': 'content_block_delta', 'index': 0, 'delta': {'type': 'text_delta', 'text': word}})}\n\n"
            ),
        }[self.path]
        self.send_response(500 if "secret-of" in str(self.headers) else 200)
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        for text in (lines("one"), lines("two"), ""):
            self.wfile.write(f"{len(text):x}\r\n{text}\r\n".encode())


CHAT = {"model": "m", "messages": [{"role": "user", "content": "hello"}], "stream": True}


def by_openai(url, secret):
    stream = openai.OpenAI(base_url=f"{url}/v1", api_key=secret).chat.completions.create(**CHAT)
    return [chunk.choices[0].delta.content for chunk in stream]


def by_anthropic(url, secret):
    stream = anthropic.Anthropic(base_url=url, api_key=secret).messages.create(max_tokens=9, **CHAT)
    return [event.delta.text for event in stream]


def by_ollama(url, secret):
    return [
        part.message.content
        for part in ollama.Client(url, headers={"Authorization": f"Bearer {secret}"}).chat(**CHAT)
    ]


@pytest.mark.parametrize(
    ("chat", "preset", "error"),
    [
        (by_openai, "openai", openai.AuthenticationError),
        (by_anthropic, "openai", anthropic.AuthenticationError),
        (by_ollama, "ollama", ollama.ResponseError),
        (by_openai, "ollama", openai.AuthenticationError),
    ],
)
def test_an_sdk_streams_and_shows_the_gates_message(lab, chat, preset, error):
    gate = behind_preset(lab, Service(Models).url, preset)
    assert chat(gate.url, token("read")) == ["one", "two"]
    with pytest.raises(error, match=DENIAL_MESSAGE):
        chat(gate.url, token("wrong"))


def test_victoriametrics(lab):
    gate = behind_preset(lab, apps.victoriametrics(lab), "victoriametrics")

    def get(name, path, data=None, **query):
        return requests.get(gate.url + path, params=query, data=data, headers=bearer(name))

    def names():
        get("admin", "/internal/force_flush")
        series = requests.post(
            f"{gate.url}/api/v1/export", {"match[]": '{__name__!=""}'}, headers=bearer("read")
        )
        return [json.loads(line)["metric"]["__name__"] for line in series.text.splitlines()]

    # VictoriaMetrics accepts writes and deletions by GET.
    assert get("write", "/api/v1/import/prometheus", f"kept 1 {int(time.time() - 60) * 1000}").ok
    assert eventually(names) == ["kept"]
    assert get("read", "/api/v1/query", query="kept").ok
    deletions = [f"{root}/api/v1/admin/tsdb/delete_series" for root in ("", "/prometheus", "/graphite", "/")]
    for path in [*deletions, "/api/v1/import/prometheus", "/write", "/tags/tagSeries", "/snapshot/create"]:
        assert get("read", path, "added 1", **{"match[]": "kept"}).status_code == 403, path
    assert names() == ["kept"]
    assert get("admin", deletions[0], **{"match[]": "kept"}).ok and names() == []


def as_reader(page, url):
    page.set_default_timeout(TIMEOUT * 1000)
    page.goto(url)
    paste(page, token("read"))


def test_jupyter(lab, page):
    gate = behind_preset(lab, apps.jupyter(lab), "jupyter")
    as_reader(page, f"{gate.url}/lab/tree/notes.txt")
    page.locator(".cm-content", has_text="kept").wait_for()
    for method, path in [
        ("POST", "/api/kernels"),
        ("POST", "/api/terminals"),
        ("DELETE", "/api/contents/notes.txt"),
        ("GET", "/terminals/new/1"),
    ]:
        assert requests.request(method, gate.url + path, headers=bearer("read")).status_code == 403
    assert (lab.directory / "work/notes.txt").exists()


def script(lab, text, name, url):
    more = {
        "URL": url,
        "TOKEN": token(name),
        "MLFLOW_TRACKING_USERNAME": "anyone",
        "MLFLOW_TRACKING_PASSWORD": token(name),
    }
    env = environment(lab, LARGE, MLFLOW_TRACKING_URI=url, **more)
    return run(LARGE / "python", "-c", text, cwd=lab.directory, env=env, check=False)


@pytest.mark.large
def test_mlflow(lab, page):
    gate = behind_preset(lab, apps.mlflow(lab), "mlflow")
    logs = "import mlflow\nwith mlflow.start_run(run_name='trial'): mlflow.log_metric('loss', 7); mlflow.log_text('noted', 'a.txt')"
    reads = """import mlflow
(run,) = mlflow.search_runs(search_all_experiments=True, output_format="list")
mlflow.search_logged_models(["0"]), mlflow.search_registered_models(), mlflow.search_traces(locations=["0"])
print(run.data.metrics, mlflow.artifacts.load_text(run.info.artifact_uri + "/a.txt"))"""
    assert "needs the write role" in script(lab, logs, "read", gate.url).stderr
    assert script(lab, logs, "write", gate.url).returncode == 0
    read = script(lab, reads, "read", gate.url)
    assert read.stdout.endswith("{'loss': 7.0} noted\n"), read.stderr
    as_reader(page, f"{gate.url}/#/experiments/0/runs")
    page.get_by_role("link", name="trial").click()
    expect(page.get_by_text("loss").first).to_be_visible(timeout=TIMEOUT * 1000)


@pytest.mark.large
def test_tensorboard(lab, page):
    gate = behind_preset(lab, apps.tensorboard(lab), "tensorboard")
    with page.expect_response("**/timeSeries", timeout=TIMEOUT * 1000) as charted:
        as_reader(page, gate.url)
    assert len(charted.value.json()[0]["runToSeries"]["a"]) == 9


@pytest.mark.large
def test_chroma(lab):
    gate = behind_preset(lab, apps.chroma(lab), "chroma")
    client = """import chromadb, os
client = chromadb.HttpClient(os.environ["URL"], port=int(os.environ["URL"].rsplit(":", 1)[1]), headers={"X-Chroma-Token": os.environ["TOKEN"]})
"""
    notes = 'client.get_collection("notes", embedding_function=None)'

    def does(name, text):
        return script(lab, client + text, name, gate.url)

    made = does(
        "write", 'client.create_collection("notes", embedding_function=None).add(["a"], [[1.0, 2.0]])'
    )
    assert made.returncode == 0, made.stderr
    for change in (
        f'{notes}.delete(["a"])',
        f'{notes}.add(["b"], [[2.0, 2.0]])',
        'client.delete_collection("notes")',
    ):
        assert "needs the write role" in does("read", change).stderr
    assert (
        does("read", f'print({notes}.query([[1.0, 1.0]])["ids"], {notes}.get()["ids"])').stdout
        == "[['a']] ['a']\n"
    )
