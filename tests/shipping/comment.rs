//! The pull request's comment, sent by the real `gh` to a stand-in for GitHub's API.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::http::{Request, Response, serve};
use crate::recipes::*;
use crate::runner::Contexts;
use crate::support::*;

const BOT: &str = "github-actions[bot]";
const MARKER: &str = "<!-- migration-gate -->";
const PAGE_SIZE: usize = 2;

/// Lists, adds and edits the comments of pull request 7. A comment's id is its place in the list.
fn answer(comments: &mut Vec<Value>, request: &Request) -> Response {
    let (path, query) = request.path.split_once('?').unwrap_or((&request.path, ""));
    let sent = || serde_json::from_slice::<Value>(&request.body).unwrap()["body"].clone();
    let route: Vec<_> = path.trim_start_matches("/repos/team/shop/issues/").split('/').collect();
    match (request.method.as_str(), &route[..]) {
        ("GET", ["7", "comments"]) => {
            let page = query.split('&').find_map(|it| it.strip_prefix("page=")).map_or(0, |it| it.parse().unwrap());
            let mut response = Response::ok(json!(comments.chunks(PAGE_SIZE).nth(page)).to_string());
            if (page + 1) * PAGE_SIZE < comments.len() {
                response.headers = format!("Link: <http://{}{path}?page={}>; rel=\"next\"\r\n", request.host, page + 1);
            }
            return response;
        }
        ("POST", ["7", "comments"]) => comments.push(comment(comments.len(), BOT, text(&sent()))),
        ("PATCH", ["comments", id]) => comments[id.parse::<usize>().unwrap()]["body"] = sent(),
        _ => return Response::not_found(),
    }
    Response::ok("{}")
}

fn comment(id: usize, login: &str, body: &str) -> Value {
    json!({ "id": id, "user": { "login": login }, "body": body })
}

#[test]
fn the_comment_is_found_by_its_marker_and_no_other_is_changed() {
    let others = [
        comment(0, "author", &format!("{MARKER}\n\na pasted report")),
        comment(1, BOT, &format!("a linter's comment that quotes {MARKER}")),
    ];
    let comments = Arc::new(Mutex::new(others.to_vec()));
    let served = comments.clone();
    let api = serve(move |request| answer(&mut served.lock().unwrap(), &request));
    let contexts = Contexts::of(&[
        ("github.api_url", &api),
        ("github.repository", "team/shop"),
        ("github.token", "test"),
        ("github.event.pull_request.number", "7"),
        ("steps.gate.outputs.reports", "my reports"),
    ]);
    let workflow = yaml("deploy/github/pull-request.yml");
    let step = items(&workflow["jobs"]["rehearse"]["steps"]).find(|step| step["id"] == "comment").unwrap();
    let post = |markdown: &str| {
        contexts.shell(&Project::on(POSTGRES).file("my reports/gate.md", markdown), step).0.exits(0);
    };

    post("FAIL");
    let later = comment(3, BOT, "coverage");
    comments.lock().unwrap().push(later.clone());
    let second = "PASS: `$(false)` \"größe\" {owner} \\n\n";
    post(second);
    let [first, quoting] = others;
    assert_eq!(*comments.lock().unwrap(), [first, quoting, comment(2, BOT, &format!("{MARKER}\n\n{second}")), later]);
}
