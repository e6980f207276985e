//! Which rule decides a request, and what it then needs.

use std::borrow::Cow;
use std::fmt;

use http::Method;

use super::{PathPrefix, PathVariants, Requirement, Role, fold_case};

const WEBSOCKET: &str = "WEBSOCKET";

/// What a request does, apart from where.
#[derive(Clone, Debug, Default)]
pub struct Action {
    pub method: Method,
    pub websocket: bool,
    /// The methods that method-override headers name; empty text for one that no rule can name.
    pub overrides: Vec<&'static str>,
    /// Whether this is done to the path in `Destination`, and not to the request's own.
    pub is_at_destination: bool,
    /// Whether its body shows what it needs, so that its method alone needs no more than `read`.
    pub is_authorized_by_body: bool,
}

impl Action {
    pub fn add_overrides(&mut self, header: &str) {
        for method in header.split(',').map(|name| Methods::find(name).unwrap_or_default()) {
            if !self.overrides.contains(&method) {
                self.overrides.push(method);
            }
        }
    }

    pub fn is_write(&self) -> bool {
        match self.only_verb() {
            Some(verb) => !verb.is_read(),
            None => self.verbs().any(|verb| !verb.is_read()),
        }
    }

    /// What [`verbs`](Self::verbs) comes to for nearly every request.
    #[inline]
    fn only_verb(&self) -> Option<Verb<'_>> {
        let is_plain = !self.websocket && !self.is_at_destination && self.overrides.is_empty();
        (is_plain && matches!(self.method, Method::GET | Method::POST | Method::HEAD))
            .then(|| Verb::Method(self.method.as_str()))
    }

    /// Whether doing it twice is as good as doing it once.
    pub fn is_idempotent(&self) -> bool {
        self.method.is_idempotent() && (self.only_verb().is_some() || !self.is_irregular())
    }

    /// Whether it copies or moves the path, with all that is below it.
    pub fn copies(&self) -> bool {
        self.only_verb().is_none() && (self.could_be("COPY") || self.could_be("MOVE"))
    }

    /// Some WebDAV servers also heed it on `PUT` and `MKCOL`. With these methods it is another protocol's.
    pub fn could_heed_destination(&self) -> bool {
        self.only_verb().is_none()
            && self.methods().any(|method| !matches!(method, "GET" | "HEAD" | "OPTIONS" | "POST"))
    }

    pub fn at_destination(&self) -> Self {
        Self { is_at_destination: true, ..self.clone() }
    }

    fn methods(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.method.as_str()).chain(self.overrides.iter().copied())
    }

    fn could_be(&self, meant: &str) -> bool {
        self.methods().any(|method| method.eq_ignore_ascii_case(meant))
    }

    /// What a copy amounts to, so that a rule for the plain method guards against it too.
    fn implied_methods(&self) -> &'static [&'static str] {
        match (self.copies(), self.is_at_destination) {
            (false, false) => &[],
            (false, true) => &["PUT"],
            (true, true) => &["PUT", "DELETE"],
            (true, false) if self.could_be("MOVE") => &["GET", "DELETE"],
            (true, false) => &["GET"],
        }
    }

    /// Everything that an upstream might take the request for. The strictest counts, so no header lowers a need.
    fn verbs(&self) -> impl Iterator<Item = Verb<'_>> {
        (self.methods().chain(self.implied_methods().iter().copied()).map(Verb::Method))
            .chain(self.websocket.then_some(Verb::WebSocket))
            .chain(self.is_irregular().then_some(Verb::SomeWrite))
    }

    fn is_irregular(&self) -> bool {
        !self.overrides.is_empty() || self.method.as_str().bytes().any(|byte| byte.is_ascii_lowercase())
    }
}

#[derive(Clone, Copy)]
enum Verb<'a> {
    Method(&'a str),
    WebSocket,
    /// A method that no rule names.
    SomeWrite,
}

impl Verb<'_> {
    fn is_read(self) -> bool {
        matches!(self, Self::Method("GET" | "HEAD" | "OPTIONS"))
    }

    fn default_need(self, action: &Action) -> Requirement {
        Requirement::Role(
            if self.is_read()
                || (action.is_authorized_by_body && matches!(self, Self::Method("POST" | "DELETE")))
            {
                Role::Read
            } else {
                Role::Write
            },
        )
    }
}

/// What a rule asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    Public,
    /// `read` for reads and `write` for the rest.
    Authenticated,
    Role(Role),
}

impl Access {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        match text.trim().to_ascii_lowercase().as_str() {
            "public" => Ok(Self::Public),
            "authenticated" => Ok(Self::Authenticated),
            role => Role::parse(role)
                .map(Self::Role)
                .map_err(|_| "not an access level; use public, authenticated, read, write or admin"),
        }
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::Public => "public",
            Self::Authenticated => "authenticated",
            Self::Role(role) => role.as_str(),
        }
    }
}

/// The methods that a rule is limited to.
#[derive(Clone, Debug)]
pub struct Methods(pub Vec<&'static str>);

impl Methods {
    /// A closed list, because a misspelt `DELTE` would quietly leave `DELETE` unguarded.
    const KNOWN: &str = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS, TRACE, QUERY, WEBSOCKET, PROPFIND, \
        PROPPATCH, MKCOL, MKCALENDAR, COPY, MOVE, LOCK, UNLOCK, REPORT, SEARCH, PURGE";

    pub fn parse_one(text: &str) -> Result<&'static str, String> {
        Self::find(text).ok_or_else(|| format!("not a method; use one of {}", Self::KNOWN))
    }

    fn find(text: &str) -> Option<&'static str> {
        Self::KNOWN.split(", ").find(|method| method.eq_ignore_ascii_case(text.trim()))
    }

    fn has(&self, method: &str) -> bool {
        self.0.iter().any(|listed| listed.eq_ignore_ascii_case(method))
    }
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub path: PathPrefix,
    /// Whole segments that the path must end in.
    pub ends_with: Option<PathPrefix>,
    pub methods: Option<Methods>,
    pub access: Access,
    pub is_from_preset: bool,
}

/// How closely a rule's methods fit a request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum MethodMatch {
    AnyMethod,
    ThroughGet,
    Named,
}

impl Rule {
    /// Whether some request would match both rules equally well.
    pub fn ties_with(&self, other: &Self) -> bool {
        (&self.path, &self.ends_with) == (&other.path, &other.ends_with)
            && match (&self.methods, &other.methods) {
                (Some(ours), Some(theirs)) => ours.0.iter().any(|method| theirs.has(method)),
                (ours, theirs) => ours.is_none() && theirs.is_none(),
            }
    }

    fn depth(&self) -> (usize, usize) {
        (self.path.depth(), self.ends_with.as_ref().map_or(0, PathPrefix::depth))
    }

    fn apply(&self, verb: Verb<'_>, by_default: Requirement) -> Option<(MethodMatch, Requirement)> {
        let requirement = match self.access {
            Access::Public => Requirement::Public,
            Access::Authenticated => by_default,
            Access::Role(role) => Requirement::Role(role),
        };
        let Some(methods) = &self.methods else { return Some((MethodMatch::AnyMethod, requirement)) };
        match verb {
            Verb::Method(method) if methods.has(method) && !method.eq_ignore_ascii_case(WEBSOCKET) => {
                Some((MethodMatch::Named, requirement))
            }
            Verb::Method(method) if method.eq_ignore_ascii_case("HEAD") && methods.has("GET") => {
                Some((MethodMatch::ThroughGet, requirement))
            }
            Verb::WebSocket if methods.has(WEBSOCKET) => Some((MethodMatch::Named, requirement)),
            Verb::WebSocket if methods.has("GET") => {
                Some((MethodMatch::ThroughGet, requirement.max(Requirement::Role(Role::Write))))
            }
            _ => None,
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let methods = self.methods.as_ref().map_or("any method".to_owned(), |methods| methods.0.join(", "));
        let end = self.ends_with.as_ref().map(|end| format!(" … {end}")).unwrap_or_default();
        write!(formatter, "{}{end} ({methods}): {}", self.path, self.access.as_str())
    }
}

/// What a request needs, and the index of the rule that says so (`None` for the default).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RuleMatch {
    pub requirement: Requirement,
    pub rule: Option<usize>,
}

impl RuleMatch {
    /// Whether a rule of the config, and not a built-in route or a tool, demands `admin`.
    pub fn is_admin_rule(&self) -> bool {
        self.requirement == Requirement::ADMIN && self.rule.is_some()
    }

    /// This match, unless `other` requires more.
    pub fn or_stricter(self, other: Self) -> Self {
        std::cmp::max_by_key(other, self, |found| (found.requirement, found.is_admin_rule()))
    }
}

impl From<Requirement> for RuleMatch {
    fn from(requirement: Requirement) -> Self {
        Self { requirement, rule: None }
    }
}

#[derive(Clone, Debug)]
pub struct Rules(pub Vec<Rule>);

impl Rules {
    /// The strictest ruling over every reading of the path, with and without regard to case, and every verb.
    pub fn match_rule(&self, action: &Action, variants: &PathVariants<'_>) -> RuleMatch {
        if let Some((verb, path)) = action.only_verb().zip(variants.only())
            && matches!(fold_case(path), Cow::Borrowed(_))
            && self.0.iter().all(|rule| !rule.path.covers_folded(path))
        {
            return RuleMatch { requirement: verb.default_need(action), rule: None };
        }
        let mut strictest: Option<RuleMatch> = None;
        // A copy takes along, or replaces, what stricter rules guard further down.
        let guarded = if action.copies() { &self.0[..] } else { &[] };
        let folded: Vec<Cow<'_, [u8]>> =
            variants.iter().filter(|_| !guarded.is_empty()).map(fold_case).collect();
        let below = guarded.iter().map(|rule| &rule.path).filter(|path| path.is_below_any(&folded));
        for variant in variants.iter().chain(below.map(PathPrefix::as_bytes)) {
            let folded = fold_case(variant);
            for verb in action.verbs().map(|verb| (verb, verb.default_need(action))) {
                let ends = |rule: &Rule, test: &dyn Fn(&PathPrefix) -> bool| {
                    rule.ends_with.as_ref().is_none_or(test)
                };
                let mut weigh = |rule_match: RuleMatch| {
                    if strictest.is_none_or(|so_far| rule_match.requirement > so_far.requirement) {
                        strictest = Some(rule_match);
                    }
                };
                weigh(self.best_match(verb, |rule| {
                    rule.path.covers(variant) && ends(rule, &|end| end.ends(variant))
                }));
                weigh(self.best_match(verb, |rule| {
                    rule.path.covers_folded(&folded) && ends(rule, &|end| end.ends_folded(&folded))
                }));
                for by_end in
                    guarded.iter().filter(|rule| rule.ends_with.is_some() && rule.path.covers_folded(&folded))
                {
                    weigh(self.best_match(verb, |rule| {
                        std::ptr::eq(rule, by_end)
                            || (rule.path.covers_folded(&folded) && rule.ends_with.is_none())
                    }));
                }
            }
        }
        strictest.unwrap_or(RuleMatch { requirement: Requirement::ADMIN, rule: None })
    }

    /// A preset's rule counts against the file's own only if it is both deeper and stricter.
    fn best_match(
        &self,
        (verb, by_default): (Verb<'_>, Requirement),
        covers: impl Fn(&Rule) -> bool,
    ) -> RuleMatch {
        let [mut own, mut preset] = [None; 2];
        for (index, rule) in self.0.iter().enumerate().filter(|(_, rule)| covers(rule)) {
            let best = if rule.is_from_preset { &mut preset } else { &mut own };
            *best = rule
                .apply(verb, by_default)
                .map(|(fit, requirement)| (rule.depth(), fit, requirement, index))
                .max(*best);
        }
        let overrules =
            |&(depth, _, requirement, _): &_| own.is_none_or(|own| depth > own.0 && requirement > own.2);
        let best = preset
            .filter(overrules)
            .or(own)
            .map(|(_, _, requirement, index)| RuleMatch { requirement, rule: Some(index) });
        best.unwrap_or(RuleMatch { requirement: by_default, rule: None })
    }
}
