//! The service over HTTP.

use std::convert::Infallible;

use axum::extract::{Path, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use axum_extra::extract::cookie::{Cookie, CookieJar, SameSite};
use cods::{Effect, Error, Missed, ObjectEvent};
use futures_util::{Stream, StreamExt, stream};
use metrics_exporter_prometheus::PrometheusHandle;
use serde_json::json;

use crate::service::{BoardOp, CardEdit, Page, Service};

const SESSION: &str = "session";
const MAX_NAME_BYTES: usize = 100;

struct Refusal(StatusCode, String);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let is_bad_request = matches!(error, Error::Invalid { .. } | Error::Limit { .. });
        Self(
            if is_bad_request { StatusCode::BAD_REQUEST } else { StatusCode::SERVICE_UNAVAILABLE },
            error.to_string(),
        )
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, self.1).into_response()
    }
}

type Answer<T = ()> = Result<T, Refusal>;

fn require(is_met: bool, status: StatusCode, message: &str) -> Answer {
    if is_met { Ok(()) } else { Err(Refusal(status, message.into())) }
}

fn checked(name: &str) -> Answer<&str> {
    let is_fit = !name.trim().is_empty() && name.len() <= MAX_NAME_BYTES && !name.contains('/');
    require(is_fit, StatusCode::BAD_REQUEST, "a name has 1 to 100 bytes, and no slash").map(|()| name)
}

fn board_name(Path((team, board)): Path<(String, String)>) -> Answer<String> {
    Ok(format!("{}/{}", checked(&team)?, checked(&board)?))
}

pub fn router(service: Service, metrics: PrometheusHandle) -> Router {
    let file = |kind, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    let create =
        async |State(service): State<Service>, path| Ok::<_, Refusal>(service.create(&board_name(path)?)?);
    let delete =
        async |State(service): State<Service>, path| Ok::<_, Refusal>(service.delete(&board_name(path)?)?);
    Router::new()
        .route("/api/teams/{team}", get(list))
        .route("/api/teams/{team}/live", get(live))
        .route("/api/teams/{team}/boards/{board}", put(create).delete(delete).post(edit))
        .layer(from_fn_with_state(service.clone(), keep_session))
        .route("/api/users", post(sign_up))
        .route("/ready", get(ready))
        .route("/metrics", get(async move || metrics.render()))
        .route("/", get(Html(include_str!("../page/index.html"))))
        .route("/board.js", file("text/javascript", include_str!("../page/board.js")))
        .route("/board.css", file("text/css", include_str!("../page/board.css")))
        .layer(from_fn(guard))
        .with_state(service)
}

/// Another site's page must not reach this one under its own host name, nor run a script in it.
async fn guard(request: Request, next: Next) -> Answer<Response> {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok()?.split(':').next());
    require(
        matches!(host, Some("127.0.0.1" | "localhost")),
        StatusCode::MISDIRECTED_REQUEST,
        "this serves only 127.0.0.1",
    )?;
    let mut response = next.run(request).await;
    response
        .headers_mut()
        .insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("default-src 'self'"));
    Ok(response)
}

/// Whichever node a browser asks, it sees what it has done and seen. One that cannot show that says so.
async fn keep_session(
    State(service): State<Service>,
    jar: CookieJar,
    request: Request,
    next: Next,
) -> impl IntoResponse {
    let is_resumed = match jar.get(SESSION).and_then(|cookie| cookie.value().parse().ok()) {
        Some(session) => service.resume(&session).await,
        None => true,
    };
    let response = next.run(request).await;
    let cookie = Cookie::build((SESSION, service.session().to_string()))
        .path("/")
        .http_only(true)
        .same_site(SameSite::Strict);
    (jar.add(cookie), [("x-session", if is_resumed { "kept" } else { "broken" })], response)
}

async fn sign_up(State(service): State<Service>, Json(name): Json<String>) -> Answer {
    require(service.sign_up(checked(&name)?).await?, StatusCode::CONFLICT, "that name is taken")
}

async fn edit(
    State(service): State<Service>,
    path: Path<(String, String)>,
    Json(edit): Json<CardEdit>,
) -> Answer {
    require(service.edit(&board_name(path)?, edit)?, StatusCode::NOT_FOUND, "that board is gone")
}

async fn list(State(service): State<Service>, Path(team): Path<String>) -> Answer<Json<Page>> {
    Ok(Json(service.page(format!("{}/", checked(&team)?))?))
}

fn news(prefix: &str, event: Result<ObjectEvent<BoardOp>, Missed>) -> Option<String> {
    let Ok(ObjectEvent { name, effect, .. }) = event else {
        return Some("some changes are not listed".into());
    };
    let verb = match effect {
        Effect::Update(_) => "was made",
        Effect::Deletion => "was deleted",
        _ => "was edited",
    };
    Some(format!("{} {verb}", name.strip_prefix(prefix)?))
}

/// The team's page at first and whenever it has changed, and a line for each change that is committed.
async fn live(
    State(service): State<Service>,
    Path(team): Path<String>,
) -> Answer<Sse<impl Stream<Item = Result<Event, Infallible>>>> {
    let (prefix, (changes, events)) = (format!("{}/", checked(&team)?), service.follow());
    let (team_prefix, mut shown) = (prefix.clone(), None);
    let pages = stream::iter([()]).chain(changes).map(move |()| {
        let page = service.page(prefix.clone()).ok().filter(|page| shown.as_ref() != Some(page))?;
        Some(("page", json!(shown.insert(page))))
    });
    let lines = events.map(move |event| Some(("news", json!(news(&team_prefix, event)?))));
    let all = stream::select(pages, lines).filter_map(std::future::ready);
    Ok(Sse::new(all.map(|(kind, data)| Ok(Event::default().event(kind).data(data.to_string()))))
        .keep_alive(KeepAlive::default()))
}

/// A node is ready while it knows of a leader. Boards can be edited even when it is not.
async fn ready(State(service): State<Service>) -> impl IntoResponse {
    let (node, leader) = (service.node.name(), service.node.status().leader);
    let status = if leader.is_some() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(json!({"node": node, "leader": leader})))
}
