//! The library's public items, which are the same in 0.1.0 and 0.2.0.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;

use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::response::Response;
use serde_json::json;

/// Most of this is checked by compiling it.
#[test]
fn the_public_items_keep_their_signatures_and_traits() {
    use tokengate::{ConfigError, ConfigLoader, Gate, GateLayer, GateService, Identity, Reloaded, Role};

    fn shareable<T: Clone + Debug + Send + Sync + Unpin + 'static>() {}
    fn error<T: std::error::Error + PartialEq>() {}
    fn printable<T: Display>() {}
    fn plain<T: Copy + Ord + Hash + serde::Serialize + serde::de::DeserializeOwned>() {}
    fn extractor<T: FromRequestParts<(), Rejection = Response> + OptionalFromRequestParts<()>>() {}
    fn layer<T: tower_layer::Layer<axum::Router, Service = GateService<axum::Router>>>() {}
    fn service<T: tower_service::Service<axum::extract::Request, Response = Response, Future: Send>>() {}
    fn keeps_error<T: tower_service::Service<axum::extract::Request, Error = std::convert::Infallible>>() {}
    /// The layer takes any service, whatever its error.
    fn wraps<S>()
    where
        S: tower_service::Service<axum::extract::Request, Response = Response> + Clone + Send + 'static,
        S::Future: Send,
    {
        service::<<GateLayer as tower_layer::Layer<S>>::Service>();
    }
    fn unwind_safe<T: UnwindSafe + RefUnwindSafe>() {}
    fn revoked(who: &Identity) -> impl Future<Output = ()> + Send {
        who.revoked()
    }

    let _ = [shareable::<Gate>, shareable::<GateLayer>, shareable::<GateService<axum::Router>>];
    let _ = [shareable::<ConfigLoader>, shareable::<ConfigError>, shareable::<Reloaded>];
    let _ = [shareable::<Identity>, shareable::<Role>, error::<ConfigError>, plain::<Role>];
    let _ = [printable::<Reloaded>, printable::<Role>, extractor::<Identity>, layer::<GateLayer>];
    let _ = (service::<GateService<axum::Router>>, revoked);
    let _ = [keeps_error::<GateService<axum::Router>>, wraps::<axum::routing::MethodRouter>];
    let _ = [
        unwind_safe::<ConfigLoader>,
        unwind_safe::<ConfigError>,
        unwind_safe::<Reloaded>,
        unwind_safe::<Role>,
    ];

    let _: fn(PathBuf) -> Result<Gate, ConfigError> = Gate::from_file;
    let _: fn(&'static str) -> Result<Gate, ConfigError> = Gate::from_file;
    let _: fn(ConfigLoader) -> Result<Gate, ConfigError> = Gate::new;
    let _: fn(&Gate) -> bool = Gate::is_open;
    let _: fn(&Gate) -> GateLayer = Gate::layer;
    let _: fn(&Gate) -> Result<Reloaded, ConfigError> = Gate::reload;
    let _: fn(&Gate) -> std::io::Result<()> = Gate::reload_on_sighup;
    let _: [fn() -> ConfigLoader; 2] = [ConfigLoader::new, ConfigLoader::default];
    let _: fn(ConfigLoader, PathBuf) -> ConfigLoader = ConfigLoader::file;
    let _: [fn(ConfigLoader, &'static str) -> ConfigLoader; 2] =
        [ConfigLoader::file, ConfigLoader::admin_token_hashes];
    let _: fn(ConfigLoader, String) -> ConfigLoader = ConfigLoader::admin_token_hashes;
    let _: fn(ConfigLoader) -> ConfigLoader = ConfigLoader::environment;
    let _: fn(&Reloaded) -> bool = Reloaded::changed;
    let _: fn(&Reloaded) -> &[String] = Reloaded::warnings;
    let _: fn(&Identity) -> &str = Identity::name;
    let _: fn(&Identity) -> Role = Identity::role;
    let _: fn(&Identity) -> Option<&str> = Identity::email;
    let _: fn() -> std::process::ExitCode = tokengate::run_command_line;

    let roles = [Role::Read, Role::Write, Role::Admin];
    assert!(roles.is_sorted());
    assert_eq!(json!(roles), json!(["read", "write", "admin"]));
    assert_eq!(roles.map(Role::as_str), ["read", "write", "admin"]);
    assert_eq!(roles.map(|role| role.to_string()), ["read", "write", "admin"]);
}
