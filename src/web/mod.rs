//! What the gate's own routes are made with, whichever feature they belong to.

mod account;
mod chart;
mod context;
pub mod handlers;
mod layout;
mod route;
pub mod router;
mod sign_in;
mod usage_report;

pub use self::account::{
    ACCOUNT_PAGE, PasswordChange, UserInfo, confirmed, current_password, new_password, password_change,
};
pub use self::chart::{chart, format_thousands};
pub use self::context::{Form, JsonBody, RouteContext, blocking, is_admin, read_body};
pub use self::layout::{Layout, asset, error_notice, open_notice, page, problem_page, relative_time, table};
pub use self::route::{OkResponse, RoleName, Route, is_id};
pub use self::sign_in::{cookie_for, sign_in, sign_out_here};
pub use self::usage_report::{UsageReport, UsageRow};
