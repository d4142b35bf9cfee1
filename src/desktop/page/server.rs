//! The web server: routes, the guard around them, and the end when nobody comes.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{ConnectInfo, Path, RawQuery, Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use parking_lot::Mutex;

use super::actions;
use super::address::Address;
use super::folders::{self, Folders};
use super::guard::{self, Guard};
use super::jobs::Jobs;
use super::views::{self, Visit};

const REQUESTS_AT_ONCE: usize = 12;
const LONGEST_QUERY: usize = 60_000;
const REFUSAL: &str = "This address does not open stashfs any more. \
    Open the page again from the status icon or your file manager.\n";

const ASSETS: [(&str, &str, &str); 3] = [
    (
        "page.css",
        "text/css; charset=utf-8",
        include_str!("assets/page.css"),
    ),
    (
        "page.js",
        "text/javascript; charset=utf-8",
        include_str!("assets/page.js"),
    ),
    ("icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
];

pub struct Site {
    guard: Guard,
    folders: Folders,
    jobs: Jobs,
    /// Where the ticket leads.
    first_url: String,
    last_used: Mutex<Instant>,
}

impl Site {
    pub fn new(guard: Guard, folders: Folders, first_url: String) -> Self {
        Self {
            guard,
            folders,
            jobs: Jobs::default(),
            first_url,
            last_used: Mutex::new(Instant::now()),
        }
    }

    fn answer(&self, method: &Method, key: &str, address: Address) -> Response {
        let mounts = self.folders.all();
        let Some(mount) = mounts.iter().find(|mount| folders::key(mount) == key) else {
            return views::not_mounted(&mounts);
        };
        if method == Method::POST {
            return actions::run(mount, &self.jobs, &address);
        }
        views::show(&Visit {
            mount,
            mounts: &mounts,
            jobs: &self.jobs,
            address,
        })
    }
}

/// Returns when the page has not been used for `idle`.
pub fn serve(listener: TcpListener, site: Site, idle: Duration) -> io::Result<()> {
    // A working directory in the mount would keep it busy.
    std::env::set_current_dir("/")?;
    listener.set_nonblocking(true)?;
    let site = Arc::new(site);
    let router = Router::new()
        .route("/open/{ticket}", get(redeem))
        .route("/{secret}/{folder}/{name}", get(page).post(page))
        .fallback(async || refusal())
        .layer(middleware::from_fn_with_state(site.clone(), guarded))
        .with_state(site.clone());
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(REQUESTS_AT_ONCE)
        .build()?;
    let outcome = runtime.block_on(async {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        let service = router.into_make_service_with_connect_info::<SocketAddr>();
        tokio::select! {
            outcome = axum::serve(listener, service).into_future() => outcome,
            () = left_unused(&site, idle) => Ok(()),
        }
    });
    runtime.shutdown_background();
    outcome
}

async fn left_unused(site: &Site, idle: Duration) {
    loop {
        let left = idle.saturating_sub(site.last_used.lock().elapsed());
        if left.is_zero() && !site.jobs.any_runs() {
            return;
        }
        tokio::time::sleep(left.max(Duration::from_secs(1))).await;
    }
}

async fn guarded(State(site): State<Arc<Site>>, request: Request, next: Next) -> Response {
    let mut response = if site.guard.is_ours(request.method(), request.headers()) {
        next.run(request).await
    } else {
        refusal()
    };
    for (name, value) in guard::HEADERS {
        let value = HeaderValue::from_static(value);
        response.headers_mut().insert(name, value);
    }
    response
}

async fn redeem(
    State(site): State<Arc<Site>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    Path(ticket): Path<String>,
) -> Response {
    if site.guard.redeem(&ticket, peer) {
        Redirect::to(&site.first_url).into_response()
    } else {
        refusal()
    }
}

async fn page(
    State(site): State<Arc<Site>>,
    method: Method,
    Path((secret, folder, name)): Path<(String, String, String)>,
    RawQuery(query): RawQuery,
) -> Response {
    if !site.guard.is_secret(&secret) {
        return refusal();
    }
    *site.last_used.lock() = Instant::now();
    if let Some((_, media_type, content)) = ASSETS.iter().find(|asset| asset.0 == name) {
        return ([(header::CONTENT_TYPE, *media_type)], *content).into_response();
    }
    let query = query.unwrap_or_default();
    if query.len() > LONGEST_QUERY {
        return StatusCode::URI_TOO_LONG.into_response();
    }
    let address = Address::parse(&name, &query);
    let answer = tokio::task::spawn_blocking(move || site.answer(&method, &folder, address));
    answer
        .await
        .unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

fn refusal() -> Response {
    (StatusCode::FORBIDDEN, REFUSAL).into_response()
}
