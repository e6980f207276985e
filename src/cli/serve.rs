//! `serve`, its `--init`, and `reload`.

use std::io::{ErrorKind, Write};
use std::path::Path;

use serde_json::json;

use super::args::{Control, Serve};
use super::console::{Failure, Outcome, note, print};
use super::options::Sources;
use crate::config::DEFAULT_PUBLIC_PATH;
use crate::credential::Token;
use crate::files::directory_of;
use crate::gate::Gate;
use crate::policy::TokenEntry;
use crate::server::control::{Answer, request_reload};
use crate::server::logging::{self, LogFormat};
use crate::server::{self, Hangups};

/// Where the Debian package's unit puts it.
const PACKAGED_CONTROL_SOCKET: &str = "/run/tokengate/control.sock";

pub fn serve(options: &Serve) -> Outcome {
    let hangups = Hangups::catch()?;
    if options.init {
        init(&options.sources)?;
    }
    let format = options.log_format.unwrap_or_default();
    let _log = logging::start(format);
    let on_ready = |url: &str| {
        if options.init {
            // A closed standard output is no reason to stop serving.
            let _ = print(format!(
                "Open {url}/ and paste your token, or send it as `Authorization: Bearer <token>`.\n"
            ));
        }
    };
    let outcome = Gate::new(options.sources.loader()).map_err(Failure::from).and_then(|gate| {
        server::run(&gate, hangups, options.control.socket(), on_ready).map_err(Failure::new)
    });
    match (outcome, format) {
        (Err(failure), LogFormat::Json) => {
            tracing::error!("{}", crate::credential::redact(&failure.message));
            Err(Failure { message: String::new(), ..failure })
        }
        (outcome, _) => outcome,
    }
}

pub fn reload(options: &Control) -> Outcome {
    let path = options.socket().unwrap_or(Path::new(PACKAGED_CONTROL_SOCKET));
    let answer = request_reload(path).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "run this as root or as the gate's user",
            _ => "check that the gate runs, with the same --control-socket; one that has none reloads on SIGHUP",
        };
        Failure::new(format!("no answer from the gate at {}: {error}; {remedy}", path.display()))
    })?;
    match answer {
        Answer::Reloaded { changes, state, warnings } => {
            warnings.iter().for_each(|warning| note(format!("warning: {warning}")));
            print(format!("{changes}\n{state}"))
        }
        Answer::Refused { reason } => {
            Err(Failure::new(format!("reload refused, the old config stays in force: {reason}")))
        }
    }
}

fn init(sources: &Sources) -> Outcome {
    let path = sources.file.or_default();
    if path.symlink_metadata().is_ok() {
        let shown = path.display();
        return print(format!(
            "Using {shown}, which exists. For another token: tokengate auth add-token --config {shown}"
        ));
    }
    // A bad flag must not end up in the file.
    let given = sources.loader_without_file().load().0?;
    let state_dir = given.server.state_dir.map_or(Ok("tokengate-state".into()), std::path::absolute)?;
    let upstreams: Vec<String> =
        given.services.default.upstream.endpoints.iter().map(ToString::to_string).collect();
    let token = Token::mint();
    let (setting, rules) = match given.services.default.preset {
    Some(preset) => (format!("/* `tokengate preset {0}` shows its settings and rules. */\n    \"preset\": \"{0}\"", preset.name), String::new()),
    None => (
        "/* The gate checks Origin, so that the service does not refuse its own pages. */\n    \"drop_own_origin\": true".to_owned(),
        format!("\n    /* Anyone may use this path without a token. Write [] to have no such path. */\n    \"rules\": [ {{ \"path\": \"{DEFAULT_PUBLIC_PATH}\", \"access\": \"public\" }} ],"),
    ),
};
    let text = format!(
        r#"{{
  "server": {{
    "listen": {listen},
    "state_dir": {state_dir}
  }},
  "upstream": {{
    "url": {upstream},
    {setting}
  }},
  "auth": {{
    "required": true,{rules}
    "admin_tokens": [
      {entry}
    ]
  }}
}}
"#,
        listen = json!(given.server.listen),
        state_dir = json!(state_dir.to_string_lossy()),
        upstream = if upstreams.len() > 1 { json!(upstreams) } else { json!(upstreams.first()) },
        entry = TokenEntry::new(token.hash(), Some("admin")).to_config_line(),
    );
    create(path, &text)
        .map_err(|error| Failure::bad_input(format!("cannot create {}: {error}", path.display())))?;
    print(format!(
        "Created {}. Your admin token, shown only this once:\n\n    {}\n",
        path.display(),
        token.expose()
    ))
}

/// Whole or not at all, for the owner only, and never over another file.
fn create(path: &Path, text: &str) -> std::io::Result<()> {
    std::fs::create_dir_all(directory_of(path))?;
    let mut draft = tempfile::NamedTempFile::new_in(directory_of(path))?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(path)?;
    Ok(())
}
