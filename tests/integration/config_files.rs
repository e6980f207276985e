//! Config loading: encodings, source precedence, and error messages.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::support::*;

fn clean() -> String {
    format!(
        "{{\n  \"auth\": {{\n    \"admin_tokens\": [\n      {{ \"label\": \"a\", \"hash\": \"{}\" }}\n    ]\n  }}\n}}\n",
        hash("a")
    )
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(order).collect()
}

#[track_caller]
fn error_for(config: impl AsRef<[u8]>) -> String {
    let dir = WorkDir::new();
    dir.write(CONFIG, config);
    let checked = dir.run(&["check"]);
    assert_eq!((checked.code, checked.err.lines().count()), (Some(2), 1), "{}", checked.err);
    checked.err
}

#[test]
fn every_encoding_and_syntax_variant_parses_the_same() {
    for saved in [
        format!("\u{feff}{}", clean()).into_bytes(),
        utf16(&clean(), u16::to_le_bytes),
        utf16(&clean().replace('\n', "\r\n"), u16::to_be_bytes),
        clean().replace("\" }", "\", }, // mine\n /* old */").into_bytes(),
        clean().replace(&hash("a"), &format!(" {} ", hash("a").to_uppercase())).into_bytes(),
        clean().replace("\"a\"", "\"ноутбук 💻\", \"expires_at\": \"2999-01-01\"").into_bytes(),
    ] {
        let dir = WorkDir::new();
        dir.write(CONFIG, saved);
        let gate = dir.serve(&[]);
        assert!(gate.admits("a") && !gate.admits("b"));
        gate.expect_log("auth: token mode, 1 token\n");
    }
}

#[test]
fn errors_give_file_position_and_fix_but_never_the_value() {
    let (digits, plaintext) = (&hash("a")[7..], format!("tg_{}", "x".repeat(43)));
    let with_hash = |value: &str| clean().replace(&hash("a"), value);
    for (config, expected) in [
        (String::new(), &["tokengate.json:1:1", "empty"][..]),
        (clean()[..clean().len() - 10].to_owned(), &["half-written"]),
        (clean()[..90].to_owned(), &["tokengate.json:4:", "closed"]),
        (with_hash(&plaintext), &["tokengate.json:4:23", "auth.admin_tokens[0].hash", "auth hash"]),
        (with_hash("hunter2"), &[":4:23", "64 hex digits"]),
        (with_hash(digits), &[":4:23", "put `sha256:` in front"]),
        (with_hash(&hash_of("")), &["empty token"]),
        (clean().replace("\"label\"", "\"hash\""), &[":4:22", "\"hash\" is repeated"]),
        (clean().replace("admin_tokens", "admin_token"), &[":3:5", "did you mean \"admin_tokens\""]),
        (clean().replace("label", "lable"), &[":4:9", "did you mean \"label\""]),
        (json!({"auth": true}).to_string(), &["expected an object", "oidc, password, required"]),
        (json!({"server": {"tls.acme": {}}}).to_string(), &["unknown key", "did you mean \"tls\""]),
        (clean().replace("label", "hunter2"), &["unknown key (not shown)"]),
        (clean().replace("\"a\"", &format!("\"{plaintext}\"")), &["labels are logged"]),
        (clean().replace("auth", "auht"), &["did you mean \"auth\"", "the gate would be open"]),
        (tokens(&["a", "b", "a"]).to_string(), &["admin_tokens[2].hash", "already in auth.admin_tokens[0]"]),
        (json!({"auth": {"admin_tokens": [hash("a")]}}).to_string(), &["expected an object"]),
        (json!({"auth": {"admin_tokens": hash("a")}}).to_string(), &["expected a list"]),
        (json!({"auth": {"admin_tokens": [{"label": "a"}]}}).to_string(), &["hash: this is required"]),
        (json!({"auth": {"required": "yes"}}).to_string(), &["true or false"]),
        (json!({"auth": {"session": {"max_age": 30}}}).to_string(), &["needs a unit"]),
        (
            json!({"auth": {"session": {"secret_file": "hunter2"}}}).to_string(),
            &["secret_file: no such file"],
        ),
        (
            json!({"upstream": {"url": "http://me:hunter2@localhost"}}).to_string(),
            &["upstream.url", "password"],
        ),
        (json!({"upstream": {"url": "localhost:9090"}}).to_string(), &["not a URL"]),
        ("[]".to_owned(), &["a config is a JSON object"]),
        (format!("{{\"x\": {}", "[".repeat(100_000)), &["64 levels"]),
    ] {
        let error = error_for(&config);
        assert_has(&error, expected);
        assert!(![digits, &plaintext, "hunter2"].iter().any(|secret| error.contains(secret)), "{error}");
    }
    assert_has(&error_for(b"{\n\"caf\xe9\": 1}"), &["line 2", "UTF-8"]);
    assert_has(&error_for(vec![b' '; 64 * 1024 * 1024 + 1]), &["64 MiB"]);
}

#[test]
fn a_bad_rule_is_named() {
    for (rule, expected) in [
        (json!({"path": "admin", "access": "admin"}), "auth.rules[1].path: a path must start with /"),
        (json!({"path": "/admin/*", "access": "admin"}), "auth.rules[1].path: a path is a prefix"),
        (json!({"path": "/a/../b", "access": "admin"}), "auth.rules[1].path: servers read"),
        (json!({"path": "/a?b", "access": "admin"}), "auth.rules[1].path: the query"),
        (json!({"path": "/a", "access": "private"}), "auth.rules[1].access: not an access level"),
        (json!({"path": "/a"}), "auth.rules[1].access: this is required"),
        (
            json!({"path": "/a", "methods": ["DELTE"], "access": "admin"}),
            "auth.rules[1].methods[0]: not a method",
        ),
        (json!({"path": "/a", "methods": [], "access": "admin"}), "auth.rules[1].methods: the list is empty"),
        (json!({"path": "/ok/", "access": "admin"}), "auth.rules[1]: auth.rules[0] has the same path"),
    ] {
        let config = json!({"auth": {"rules": [{"path": "/ok", "access": "public"}, rule]}});
        assert_has(&error_for(config.to_string()), &[expected]);
    }
}

#[test]
fn a_bad_or_missing_config_stops_the_start() {
    let dir = WorkDir::new();
    dir.write("bad.json", "{");
    for file in ["bad.json", "missing.json"] {
        let served = dir.run(&["--config", file, "--listen", "127.0.0.1:0"]);
        assert_eq!(served.code, Some(2));
        assert!(served.err.contains(file) && !served.err.contains("listening"));
    }
}

#[test]
fn mistakes_that_leave_the_gate_closed_are_warnings() {
    let dir = WorkDir::with(&merged(tokens(&["a"]), json!({"comment": "x"})));
    std::fs::set_permissions(dir.path(CONFIG), std::fs::Permissions::from_mode(0o644)).unwrap();
    let checked = dir.run(&["check"]);
    assert_eq!(checked.code, Some(0));
    assert_has(&checked.err, &["unknown key \"comment\"", "other users can read"]);
}

#[test]
fn a_later_source_replaces_the_list_and_says_what_it_shadows() {
    let dir = WorkDir::with(&tokens(&["file"]));
    let serve = |variable: &str, flag: &str| {
        let mut command = dir.command(&["--listen", "127.0.0.1:0", "--admin-token-hashes", flag]);
        dir.launch(command.env("TOKENGATE_ADMIN_TOKEN_HASHES", variable))
    };
    let admitted = |gate: &Gate| ["file", "env", "flag"].map(|name| gate.admits(name));
    let from_env = format!("mine={}, {},", hash("env"), hash("other"));

    assert_eq!(admitted(&serve("", "")), [true, false, false]);
    assert_eq!(admitted(&serve(&from_env, &hash("flag"))), [false, false, true]);
    let gate = serve(&from_env, "");
    assert_eq!(admitted(&gate), [false, true, false]);
    assert_eq!(gate.get("/api/auth/status").by("env").send().json()["source"], "environment");
    gate.send_sighup();
    let warning = "TOKENGATE_ADMIN_TOKEN_HASHES shadows 1 token in tokengate.json (\"file\")";
    eventually("a second warning", || gate.log().matches(warning).count() == 2);
}

#[test]
fn a_mistake_in_the_environment_never_opens_the_gate() {
    for (name, value, expected) in [
        ("TOKENGATE_ADMIN_TOKEN_HASH", hash("a").as_str(), "did you mean TOKENGATE_ADMIN_TOKEN_HASHES"),
        ("TOKENGATE_ADMIN_TOKEN_HASHES", ",", "has no hash"),
        ("TOKENGATE_ADMIN_TOKEN_HASHES", "a=tg_abc", "entry 1: this is a plaintext"),
        ("TOKENGATE_AUTH_REQUIRED", "true", "did you mean TOKENGATE_AUTH__REQUIRED"),
        ("TOKENGATE_AUTH", "{\"required\": true}", "did you mean TOKENGATE_AUTH__"),
        ("TOKENGATE_AUTH__REQUIERD", "true", "did you mean \"required\""),
        ("TOKENGATE_AUHT__REQUIRED", "true", "did you mean \"auth\""),
        ("TOKENGATE_CONFIG_FILE", "x.json", "did you mean TOKENGATE_CONFIG"),
    ] {
        let checked = finish(WorkDir::new().command(&["check"]).env(name, value), b"");
        assert_eq!(checked.code, Some(2), "{name}");
        assert_has(&checked.err, &[&format!("{name}: "), expected]);
    }
    let in_kubernetes = finish(WorkDir::new().command(&["check"]).env("TOKENGATE_PORT", "tcp://x:80"), b"");
    assert_eq!((in_kubernetes.code, in_kubernetes.err.as_str()), (Some(0), ""));
}

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let config = json!({"server": {"listen": "nonsense", "mount": "/file"}, "auth": {"session": {"cookie_name": "kept"}}});
    let dir = WorkDir::with(&merged(tokens(&["a"]), config));
    let gate = dir.launch(dir.command(&["--listen", "127.0.0.1:0"]).envs([
        ("TOKENGATE_LISTEN", "also nonsense"),
        ("TOKENGATE_SERVER__MOUNT", "/env"),
        ("TOKENGATE_AUTH__SESSION__MAX_AGE", "1h"),
        ("TOKENGATE_AUTH__RULES", r#"[{"path": "/free", "access": "public"}]"#),
        ("TOKENGATE_CONFIG", ""),
    ]));
    let signed_in = gate.post("/env/api/v1/session").json(json!({"token": token("a")})).send();
    assert_has(signed_in.header("set-cookie").unwrap(), &["kept=", "Max-Age=3600"]);
    assert_eq!((gate.get("/free").status(), gate.get("/file/login").status()), (404, 401));
}

#[test]
fn secret_files_are_relative_to_the_config_and_may_end_in_a_line_break() {
    for saved in
        [b"theirs\n".to_vec(), b"\xef\xbb\xbftheirs\r\n".to_vec(), utf16("theirs\r\n", u16::to_le_bytes)]
    {
        let dir = WorkDir::new();
        std::fs::create_dir(dir.path("etc")).unwrap();
        dir.write("etc/upstream.token", saved);
        let upstream =
            json!({"upstream": {"url": Upstream::shared().url(), "bearer_token_file": "upstream.token"}});
        dir.write("etc/gate.json", merged(tokens(&["a"]), upstream).to_string());
        let gate = dir.serve(&["--config", "etc/gate.json"]);
        assert_eq!(gate.get("/").by("a").send().received()["authorization"], "Bearer theirs");
        assert!(gate.request("TRACE", "/pub/api/v1").send().received()["authorization"].is_null());
    }
}

#[test]
fn the_shipped_examples_are_valid_and_closed() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config")).unwrap();
    let examples: Vec<_> = files
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension() == Some("json".as_ref()) && !path.ends_with("schema.json"))
        .collect();
    assert!(examples.len() >= 5);
    for example in examples {
        let checked = WorkDir::new().run(&["check", "--config", example.to_str().unwrap()]);
        assert_has(&(checked.out + &checked.err), &[": ok", "token mode, 0 tokens"]);
    }
}

#[test]
fn the_shipped_schema_is_the_generated_one() {
    let generated = WorkDir::new().run(&["schema"]).out;
    let fix = "run `cargo run -- schema > config/schema.json`";
    assert!(generated == include_str!("../../config/schema.json"), "{fix}");
}

#[test]
fn a_preset_fills_in_what_no_source_sets() {
    let error_format = |own: serde_json::Value, variable: &str| {
        let upstream = json!({"url": Upstream::shared().url(), "preset": "ollama", "error_format": own});
        let dir = WorkDir::with(&merged(tokens(&["a"]), json!({ "upstream": upstream })));
        let gate = dir.launch(
            dir.command(&["--listen", "127.0.0.1:0"]).env("TOKENGATE_UPSTREAM__ERROR_FORMAT", variable),
        );
        match &gate.get("/api/tags").send().json()["error"] {
            error if error.is_object() => "openai",
            error if error == "unauthorized" => "tokengate",
            _ => "ollama",
        }
    };
    assert_eq!(error_format(json!(null), ""), "ollama");
    assert_eq!(error_format(json!("tokengate"), ""), "tokengate");
    assert_eq!(error_format(json!("tokengate"), "openai"), "openai");
    assert_eq!(error_format(json!("tokengate"), "null"), "ollama");
}
