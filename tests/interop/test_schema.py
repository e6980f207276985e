"""Holds the JSON Schema to the config's reader."""

import json
import re

import jsonschema
import yaml

from support import BINARY, ROOT, entry, run

SCHEMA = json.loads((ROOT / "config/schema.json").read_text())
LIMITS = {"limits": {"rate": "1/s"}}
SERVICE = {"rules": [{"path": "/", "access": "read"}], "mcp": {}, **LIMITS}
# Has every section. The authority is never called.
FULL = {
    "$schema": "./schema.json",
    "server": {
        "state_dir": "state",
        "public_url": "https://gate.test",
        "tls": {"acme": {"accept_terms": True, "directory_url": "https://127.0.0.1:1"}},
    },
    "upstream": SERVICE,
    "services": {"one": {"path": "/one", **SERVICE}},
    "auth": {
        "admin_tokens": [entry("a", **LIMITS)],
        "rules": None,
        "session": {},
        "password": {},
        "oidc": {
            "issuer": "https://id.test",
            "client_id": "gate",
            "users": [{"sub": "ada", "role": "read", **LIMITS}],
            "logto": {"endpoint": "https://id.test", "app_id": "m2m", "app_secret_file": "secret"},
        },
        "oauth": {"enabled": True, "clients": [{"client_id": "app", "redirect_uris": ["https://app.test/"]}]},
        "issuers": [
            {
                "issuer": "https://127.0.0.1:1",
                "audience": "gate",
                "allow": [{"label": "job", "claims": {"sub": "job"}, **LIMITS}],
            }
        ],
    },
}


def places(schema, value, path=()):
    """Each place that the schema describes, with what FULL has there."""
    yield path, schema
    if isinstance(value, list):
        yield from places(schema["items"], value[0], (*path, 0))
    elif isinstance(value, dict) and "properties" in schema:
        for key, member in schema["properties"].items():
            yield from places(member, value.get(key), (*path, key))
    elif path == ("services",):
        yield from places(schema["additionalProperties"], value["one"], (*path, "one"))
    else:
        assert "properties" not in schema, f"FULL lacks {path}"


def check_with(lab, path, value):
    config = holder = json.loads(json.dumps(FULL))
    for step in path[:-1]:
        holder = holder[step]
    holder[path[-1]] = value
    (lab.directory / "tokengate.json").write_text(json.dumps(config))
    (lab.directory / "tokengate.json").chmod(0o600)
    return run(BINARY, "check", cwd=lab.directory, check=False).stderr


def test_every_key_is_in_both_and_has_a_description_and_its_values_are_accepted(lab):
    (lab.directory / "secret").write_text("m2m")
    assert json.loads(run(BINARY, "schema").stdout) == SCHEMA and check_with(lab, ["$schema"], "any") == ""
    jsonschema.validate(FULL, SCHEMA)
    for path, schema in places(SCHEMA, FULL):
        assert schema == {"type": "string"} or schema["description"].endswith("."), path
        said = (
            check_with(lab, (*path, "zzzzzzzz"), 1)
            if "properties" in schema
            else check_with(lab, path, {"zzzzzzzz": 1})
        )
        known = re.search(r"the keys here are (.*)", said)
        assert sorted(known[1].split(", ") if known else []) == sorted(schema.get("properties", [])), path
        values = [value for value in schema.get("enum", [schema.get("default")]) if value is not None]
        for value in values:
            assert "error" not in check_with(lab, path, value), (path, value)
    presets = [line.split()[0] for line in run(BINARY, "preset").stdout.splitlines()]
    assert SCHEMA["properties"]["upstream"]["properties"]["preset"]["enum"] == [*presets, None]


def without_comments(text):
    return json.loads(
        re.sub(r"""("(?:\\.|[^"\\])*")|//[^\n]*|/\*.*?\*/""", lambda found: found[1] or "", text, flags=re.S)
    )


def test_every_shipped_config_fits_and_a_slip_does_not(lab):
    files = [
        *(ROOT / "config").glob("*.json"),
        ROOT / "packaging/debian/config.json",
        ROOT / "tests/fixtures/release-0.1.0/config.json",
    ]
    files += [lab.gate(None, "--init", "--preset", "ollama").file]
    configs = [without_comments(file.read_text()) for file in files if file.name != "schema.json"]
    configs += [
        {"upstream": without_comments(file.read_text())} for file in (ROOT / "config/presets").iterdir()
    ]
    secret = next(yaml.safe_load_all((ROOT / "packaging/kubernetes/tokengate.yaml").read_text()))
    for config in [*configs, json.loads(secret["stringData"]["config.json"])]:
        jsonschema.validate(config, SCHEMA)
    for slip in [
        {"auht": {}},
        {"upstream": {"limits": {"rate": "60"}}},
        {"auth": {"admin_tokens": [entry("a", role="root")]}},
    ]:
        assert not jsonschema.Draft202012Validator(SCHEMA).is_valid(slip)
