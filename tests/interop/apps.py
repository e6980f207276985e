"""Starts real services on loopback, with their own auth and telemetry off. Each function returns the service's URL."""

import os
import sys
from pathlib import Path

from peers import NODE_MODULES, require
from support import TARGET, accepts, curl_status, entry, eventually, run

PROGRAMS = Path(sys.executable).parent
# What `tests/run --all` installs.
LARGE = TARGET / "large-venv/bin"
LARGE_NODE = TARGET / "large-node/node_modules"

NO_TELEMETRY = {
    "ANONYMIZED_TELEMETRY": "False",
    "DO_NOT_TRACK": "true",
    "GRADIO_ANALYTICS_ENABLED": "False",
    "HF_HUB_OFFLINE": "1",
    "MARIMO_SERVER_SKIP_UPDATE_CHECK": "1",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "NEXT_TELEMETRY_DISABLED": "1",
    "STREAMLIT_BROWSER_GATHER_USAGE_STATS": "false",
}


def environment(lab, programs=PROGRAMS, **more):
    return {"HOME": str(lab.directory), "PATH": f"{programs}:{os.environ['PATH']}", **NO_TELEMETRY, **more}


def start(lab, program, *arguments, ready="/", **more):
    """`PORT` in an argument is replaced by a free port."""
    port = lab.port()
    arguments = [str(word).replace("PORT", str(port)) for word in arguments]
    env = environment(lab, Path(program).parent, **more)
    process = lab.spawn(program, *arguments, env=env, start_new_session=True)
    eventually(lambda: process.poll() is not None or accepts(port), 180)
    assert process.poll() is None, process.log.read_text()
    eventually(lambda: curl_status(f"http://127.0.0.1:{port}{ready}") < 500)
    return f"http://127.0.0.1:{port}"


def behind_preset(lab, url, preset):
    """Starts a gate with the preset, and a token named after each role."""
    listed = [entry(role, role=role) for role in ("read", "write", "admin")]
    return lab.gate({"upstream": {"url": url, "preset": preset}, "auth": {"admin_tokens": listed}})


def write(lab, files):
    for name, text in files.items():
        (lab.directory / name).parent.mkdir(parents=True, exist_ok=True)
        (lab.directory / name).write_text(text)


JUPYTER_FLAGS = [
    "--IdentityProvider.token=",
    "--allow-root",
    "--no-browser",
    "--LabApp.news_url=",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]


def jupyter(lab):
    write(lab, {"work/notes.txt": "kept"})
    flags = ["--ip=127.0.0.1", "--port=PORT", "--ServerApp.root_dir=work", *JUPYTER_FLAGS]
    return start(lab, PROGRAMS / "jupyter-lab", *flags)


def marimo(lab):
    return start(lab, LARGE / "marimo", "edit", "book.py", "--headless", "--no-token", "--port", "PORT")


def streamlit(lab):
    app = "import streamlit as st\nif file := st.file_uploader('File'):\n    st.write(f'{file.size} bytes')\n"
    write(lab, {"app.py": app})
    flags = ["--server.headless=true", "--server.address=127.0.0.1", "--server.port=PORT"]
    return start(lab, LARGE / "streamlit", "run", "app.py", *flags)


def gradio(lab):
    require("gradio")
    app = """import os, sys, gradio
gradio.Interface(lambda file: (f"{os.path.getsize(file)} bytes", file), "file", ["markdown", "file"], flagging_mode="never").launch(server_port=int(sys.argv[1]))
"""
    write(lab, {"app.py": app})
    return start(lab, LARGE / "python", "app.py", "PORT", GRADIO_TEMP_DIR=str(lab.directory / "uploads"))


def mlflow(lab):
    flags = ["--port", "PORT", "--workers", 1, "--backend-store-uri", "sqlite:///mlflow.db"]
    return start(lab, LARGE / "mlflow", "server", *flags, ready="/health")


def tensorboard(lab):
    require("tensorboard")
    script = "from tensorboard.summary import Writer; w = Writer('logs/a'); [w.add_scalar('loss', 9 - n, n) for n in range(9)]; w.close()"
    run(LARGE / "python", "-c", script, cwd=lab.directory)
    return start(
        lab, LARGE / "tensorboard", "--logdir=logs", "--load_fast=false", "--host=127.0.0.1", "--port=PORT"
    )


def chroma(lab):
    return start(lab, LARGE / "chroma", "run", "--path", "chroma", "--host", "127.0.0.1", "--port", "PORT")


def vite(lab):
    write(
        lab,
        {
            "site/index.html": '<body><script type="module" src="/main.js"></script></body>',
            "site/main.js": "document.body.append('first'); import.meta.hot.accept();",
        },
    )
    return start(
        lab, NODE_MODULES / ".bin/vite", "site", "--host", "127.0.0.1", "--port", "PORT", "--strictPort"
    )


def nextjs(lab):
    """Its server actions compare `Origin` with `X-Forwarded-Host`."""
    page = """import { redirect } from "next/navigation";
export default async function Page({ searchParams }) {
  async function act() { "use server"; redirect("/?done=1"); }
  return (await searchParams).done ? <p>Acted</p> : <form action={act}><button>Act</button></form>;
}"""
    layout = "export default function Layout({ children }) { return <html><body>{children}</body></html>; }"
    write(lab, {"site/app/page.js": page, "site/app/layout.js": layout, "site/package.json": "{}"})
    (lab.directory / "site/node_modules").symlink_to(LARGE_NODE)
    run(LARGE_NODE / ".bin/next", "build", "--webpack", cwd=lab.directory / "site", env=environment(lab))
    return start(lab, LARGE_NODE / ".bin/next", "start", "site", "--hostname", "127.0.0.1", "--port", "PORT")


def victoriametrics(lab):
    return start(
        lab,
        "/usr/bin/victoria-metrics",
        "-httpListenAddr=127.0.0.1:PORT",
        "-storageDataPath=vm",
        "-search.latencyOffset=0s",
    )


def pypi(lab):
    (lab.directory / "packages").mkdir()
    flags = ["-i", "127.0.0.1", "-p", "PORT", "-a", ".", "-P", ".", "--disable-fallback"]
    return start(lab, PROGRAMS / "pypi-server", "run", *flags, "packages")


def webdav(lab):
    write(lab, {"share/notes.txt": "kept"})
    flags = ["--host=127.0.0.1", "--port=PORT", "--root=share", "--auth=anonymous", "--no-config"]
    return start(lab, PROGRAMS / "wsgidav", *flags)


def git(lab):
    """git-http-backend behind nginx and fcgiwrap."""
    run("git", "init", "--bare", "--initial-branch=main", "repositories/team/a.git", cwd=lab.directory)
    run("git", "config", "http.receivepack", "true", cwd=lab.directory / "repositories/team/a.git")
    socket, port = lab.directory / "cgi.sock", lab.port()
    lab.spawn("/usr/sbin/fcgiwrap", "-s", f"unix:{socket}")
    eventually(socket.exists)
    backend = run("git", "--exec-path").stdout.strip() + "/git-http-backend"
    cgi_variables = {
        "SCRIPT_FILENAME": backend,
        "GIT_PROJECT_ROOT": lab.directory / "repositories",
        "GIT_HTTP_EXPORT_ALL": 1,
        "PATH_INFO": "$uri",
    }
    parameters = "".join(f"fastcgi_param {name} {value};" for name, value in cgi_variables.items())
    location = (
        f"client_max_body_size 0; include /etc/nginx/fastcgi_params; {parameters} fastcgi_pass unix:{socket};"
    )
    lab.nginx(f"server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }}", port)
    return f"http://127.0.0.1:{port}"
