//! Settings from files, variables and flags.

use std::process::Command;

use tempfile::NamedTempFile;
use waypost_testkit::{Client, NodeProcess};

use crate::WAYPOST;
use crate::support::{error_of, join, output_of, waypost};

fn file(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    file
}

fn config(action: &str, file: &NamedTempFile) -> Command {
    waypost(&["config", action, file.path().to_str().unwrap()])
}

#[test]
fn a_mistake_is_named_with_its_line_and_a_suggestion() {
    for (text, expected) in [
        ("\nlisen = \"127.0.0.1:1\"", "line 2: unknown key `lisen`; did you mean `listen`?"),
        (
            "[web]\n\nping_intervall = \"1s\"",
            "line 3: unknown key `web.ping_intervall`; did you mean `ping_interval`?",
        ),
        ("[opnfile]", "line 1: unknown key `opnfile`; did you mean `openfile`?"),
        ("[log]\nformat = \"JSON\"", "line 2: bad value for `log.format`; did you mean `json`?"),
        ("listen = \"localhost\"", "line 1: bad value for `listen`; write an IP address and a port"),
        (
            "[web]\nping_interval = 20",
            "line 2: bad value for `web.ping_interval`; write a duration with a unit",
        ),
        ("[store]\nmax_size = \"ten\"", "line 2: bad value for `store.max_size`; write a size"),
        (
            "[localbolt]\nenabled = \"no\"",
            "line 2: bad value for `localbolt.enabled`; expected true or false",
        ),
        ("[web]\ntrusted_proxies = [\"10.0.0.0/33\"]", "line 2: bad value for `web.trusted_proxies`"),
        ("[limits]\n\noutbox_size = \"1kB\"", "line 3: limits.outbox_size must be at least 1 MiB"),
        (
            "[admin]\nlisten = \"0.0.0.0:1\"",
            "line 2: admin.listen (0.0.0.0:1) is off loopback and needs a token",
        ),
        ("[access]\ntokens = \"hunter2\"", "line 2: bad value for `access.tokens`; expected a list"),
        ("[peernet]\nmax_handshakes = 0", "line 1: peernet.max_handshakes must be"),
        ("\n[lifeline]\nmax_hops = 9", "line 2: lifeline.max_hops must be from 1 to 8"),
        ("[wolfpack]\nmdns = true", "line 1: wolfpack: mDNS needs a listen address"),
        ("workers = 2\nworkers = 3", "line 2: duplicate key"),
        ("[tls]\ncertificate = \"absent.pem\"\nkey = \"absent.pem\"", "absent.pem: No such file"),
    ] {
        let error = error_of(&mut config("check", &file(text)));
        assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
    }
    let error = error_of(config("check", &file("")).env("WAYPOST_STORE_MAX_SISE", "1GB"));
    assert!(
        error.contains("WAYPOST_STORE_MAX_SISE: unknown key `store.max_sise`; did you mean `max_size`?"),
        "{error}"
    );
}

#[test]
fn variables_override_the_file_and_what_is_printed_loads_again_without_secrets() {
    let text = "workers = 3\r\n[admin]\r\ntoken = \"hunter2\"\r\n[store]\r\nmax_size = \"2 GiB\"\r\ncache_size = \"4MiB\"\r\n";
    let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let variables = [
        ("WAYPOST_STORE_CACHE_SIZE", "8MiB"),
        ("WAYPOST_WEB_TRUSTED_PROXIES", "10.0.0.0/8, 192.0.2.1"),
        ("WAYPOST_LOCALBOLT_MANUAL_SIGNAL", "false"),
        ("WAYPOST_ACCESS_TOKENS", "12345"),
        ("WAYPOST_ADMIN_SERVICE_HOST", "set by Kubernetes"),
    ];
    let printed = output_of(config("print", &file(text)).envs(variables));
    assert_eq!(output_of(config("print", &file(utf16)).envs(variables)), printed);
    for line in [
        "workers = 3",
        "max_size = \"2.0 GiB\"",
        "cache_size = \"8.0 MiB\"",
        "manual_signal = false",
        "\"192.0.2.1/32\"",
    ] {
        assert!(printed.contains(line), "{line} is not in\n{printed}");
    }
    assert!(!printed.contains("hunter2") && !printed.contains("12345"));
    assert_eq!(output_of(&mut config("print", &file(&printed))), printed);
}

#[tokio::test]
async fn flags_override_variables_and_a_protocol_can_be_turned_off() {
    let (directory, file) = (tempfile::tempdir().unwrap(), file("[localbolt]\nenabled = false"));
    let mut command = NodeProcess::command(WAYPOST, directory.path());
    let node = NodeProcess::spawn(command.args(["--listen", "127.0.0.2:0", "--config"]).arg(file.path()));
    assert!(node.url.starts_with("ws://127.0.0.2:"));
    join(&node.url, "s", "a").await;
    assert!(Client::connect_with(&node.url, &[]).await.err().unwrap().contains("404"));
}

#[test]
fn completions_name_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(output_of(&mut waypost(&["completions", shell])).contains("admin-listen"));
    }
}
