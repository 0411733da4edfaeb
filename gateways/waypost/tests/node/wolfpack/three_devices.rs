//! A laptop and a desktop that only ever meet the server.

use serde_json::json;

use super::{Machine, success};

#[tokio::test]
async fn devices_that_are_never_online_together_converge_through_the_server() {
    let (mut server, mut laptop) = (Machine::start("server"), Machine::start("laptop"));
    success(server.pair(&laptop, "y\n").1);
    laptop.emit("ContainerAdded", json!({"id": "1", "name": "Work", "color": "blue", "icon": "briefcase"}));
    server.until_events(1).await;
    laptop.kill();

    let mut desktop = Machine::start("desktop");
    let desktop_id = desktop.id();
    success(server.pair(&desktop, "y\n").1);
    desktop.until_events(1).await;

    // Each now edits alone, and is killed as soon as its last edit is acknowledged.
    server.kill();
    desktop.emit("ContainerUpdated", json!({"id": "1", "name": "Office"}));
    desktop.emit("PrefSet", json!({"key": "desktop.wins", "value": "desktop"}));
    desktop.emit("PrefSet", json!({"key": "laptop.wins", "value": "desktop"}));
    desktop.kill();
    laptop.boot();
    laptop.emit("PrefSet", json!({"key": "desktop.wins", "value": "laptop"}));
    laptop.emit("ContainerUpdated", json!({"id": "1", "color": "red"}));
    let tab = laptop.run(&["send-tab", &desktop_id, "https://example.org/", "--title", "Read me"]);
    laptop.emit("PrefSet", json!({"key": "laptop.wins", "value": "laptop"}));
    laptop.kill();
    server.boot();
    server.emit("HandlerSet", json!({"protocol": "mailto", "handler": "https://mail.example/%s"}));

    laptop.boot();
    server.until_events(6).await;
    laptop.kill();
    server.kill();
    server.boot();

    desktop.boot();
    desktop.until_events(9).await;
    assert_eq!(desktop.run(&["tabs"]), format!("{}  https://example.org/  Read me\n", tab.trim()));
    desktop.run(&["tabs", "--received", tab.trim()]);
    server.until_events(10).await;
    let on_desktop = desktop.json(&["state"]);
    desktop.kill();

    laptop.boot();
    laptop.until_events(10).await;
    let expected = json!({
        "containers": {"1": {"name": "Office", "color": "red", "icon": "briefcase"}},
        "prefs": {"desktop.wins": "desktop", "laptop.wins": "laptop"},
        "handlers": {"mailto": "https://mail.example/%s"},
        "extensions": {}, "extension_xpi": {}, "search_engines": {}, "pending_tabs": {},
    });
    assert_eq!(
        [on_desktop, laptop.json(&["state"]), server.json(&["state"])],
        [0; 3].map(|_| expected.clone())
    );
    assert_eq!(laptop.json(&["devices", "--json"]).as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn a_catch_up_that_is_killed_on_either_side_carries_on() {
    let (mut server, mut laptop) = (Machine::start("server"), Machine::start("laptop"));
    let event =
        |n| json!({"type": "PrefSet", "data": {"key": format!("k{}", n % 50), "value": format!("{n:0500}")}});
    assert_eq!(server.call("POST /events", (0..2000).map(event).collect()).await.0, 200);
    success(server.pair(&laptop, "y\n").1);
    laptop.kill();
    laptop.boot();
    server.kill();
    server.boot();
    laptop.until_events(2000).await;
    assert_eq!(laptop.json(&["state"]), server.json(&["state"]));
}
