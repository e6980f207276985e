//! Headers that name a second path, such as WebDAV's `Destination`.

use serde_json::json;

use crate::support::*;

fn guarded() -> serde_json::Value {
    json!({"auth": {
        "admin_tokens": [
            entry("admin"),
            entry_with("write", json!({"role": "write"})),
            entry_with("mine", json!({"role": "write", "paths": ["/mine"]})),
        ],
        "rules": [
            {"path": "/drop", "access": "public"},
            {"path": "/docs/secret", "access": "admin"},
            {"path": "/private", "methods": ["GET"], "access": "admin"},
            {"path": "/kept", "methods": ["DELETE"], "access": "admin"},
        ],
    }})
}

#[test]
fn a_copy_is_authorized_recursively_at_source_and_destination() {
    let gate = Gate::start(guarded());
    for (name, method, path, destination, status) in [
        ("mine", "MOVE", "/mine/a", "/mine/b", 200),
        ("mine", "MOVE", "/mine/a", "/other/b", 403),
        ("mine", "move", "/mine/a", "HTTP://elsewhere:1/other/b", 403),
        ("mine", "COPY", "/mine/a", "//mine/other", 403),
        ("mine", "PUT", "/mine/a", "/other/b", 403),
        ("mine", "COPY", "/mine/a", "/mine/%2e%2e/other", 400),
        ("mine", "COPY", "/mine/a", "../other", 400),
        ("mine", "COPY", "/mine/a", "http://h%2Fother%3F/mine/b", 400),
        ("mine", "PUT", "/mine/a", "some-queue", 200),
        ("mine", "PUT", "/mine/a", "other/b", 400),
        ("mine", "PUT", "/mine/a", "http://u@h/other/b", 400),
        ("mine", "POST", "/mine/a", "https://hooks.test/x", 200),
        ("", "COPY", "/drop/a", "/drop/b", 200),
        ("", "COPY", "/drop/a", "/x", 401),
        ("write", "COPY", "/x", "/docs/SECRET/x", 403),
        ("write", "COPY", "/docs/", "/x", 403),
        ("write", "COPY", "/x", "/docs", 403),
        ("write", "COPY", "/docs/plain", "/x", 200),
        ("write", "COPY", "/private/a", "/x", 403),
        ("write", "MOVE", "/kept/a", "/x", 403),
        ("write", "COPY", "/kept/a", "/x", 200),
        ("admin", "MOVE", "/docs", "/kept", 200),
    ] {
        let request = gate.request(method, path).by(name).header("Destination", destination);
        assert_eq!(request.status(), status, "{name} {method} {path} {destination}");
    }
    let twice = [("Destination", "/mine/b"), ("Destination", "/other/b")];
    for method in ["MOVE", "PUT"] {
        assert_eq!(gate.request(method, "/mine/a").by("mine").headers(&twice).status(), 400);
    }
    let copy_from =
        |source| gate.request("PUT", "/x").by("write").header("X-Amz-Copy-Source", source).status();
    assert_eq!(
        ["docs/a:b?versionId=1", "private/a", "http://h/private/a", "a:/private/a"].map(copy_from),
        [200, 403, 400, 400]
    );
    let overridden = [("X-HTTP-Method-Override", "MOVE"), ("Destination", "/other/b")];
    assert_eq!(gate.post("/mine/a").by("mine").headers(&overridden).status(), 403);
    gate.expect_log("MOVE /mine/a, to /other/b: This token works only");
}

#[test]
fn a_destination_is_also_authorized_without_the_sub_path_that_a_proxy_strips() {
    let gate = Gate::start(merged(guarded(), json!({"server": {"public_url": "https://gate.test/dav"}})));
    for from in ["/x", "/david", "/dav/x"] {
        let copy = |to: &str| gate.request("COPY", from).by("write").header("Destination", to).status();
        assert_eq!(["/dav/y", "https://gate.test/d%61v/docs/secret"].map(copy), [200, 403], "{from}");
    }
}

#[test]
fn webdav_urls_are_rewritten_for_the_upstream() {
    let upstream = Upstream::shared().url();
    let gate = WorkDir::new().serve(&["--upstream", &format!("{upstream}/base")]);
    for (sent, expected) in [
        ("https://dav.test:8443/a%20b", format!("{upstream}/base/a%20b")),
        ("/b", "/base/b".to_owned()),
        ("http://other.test/b", "http://other.test/base/b".to_owned()),
    ] {
        let condition = format!("<{sent}> (<urn:uuid:1> [\"</x>\"])");
        let headers = [("Host", "dav.test"), ("Destination", sent), ("If", &condition)];
        let received = gate.request("MOVE", "/a").headers(&headers).send().received();
        assert_eq!(
            [&received["destination"], &received["if"]],
            [&expected, &condition.replacen(sent, &expected, 1)]
        );
    }
}

#[test]
fn headers_that_would_move_the_path_never_reach_the_upstream() {
    let gate = Gate::start(json!({"server": {"trusted_proxies": []}}));
    let names = ["SCRIPT_NAME", "PATH_INFO", "X-Script-Name", "X-Original-Method", "X.Original.URL", "Proxy"];
    let response = gate.get("/x").headers(&names.map(|name| (name, "/impostor"))).send();
    assert!(response.status == 200 && !response.body.contains("impostor"), "{response:?}");
    let announced =
        gate.get("/x").header("Trailer", "Destination, X-Amz-Copy-Source, X-Sum").send().received();
    assert_eq!(announced["trailer"], "x-sum");
}
