//! Whether this machine lets one process open so many connections.

use std::collections::HashMap;
use std::net::{IpAddr, TcpListener};

use waypost_runtime::files::raise_open_file_limit;

use crate::{Error, Options, Workload};

pub(crate) fn check(workloads: &[Workload], options: &Options) -> Result<(), Error> {
    let needed = |workload: &Workload| workload.clients() * crate::scenarios::descriptors(&workload.scenario);
    let files = workloads.iter().map(needed).sum::<usize>() + SPARE_FILES + 8 * options.threads.get();
    let allowed = raise_open_file_limit();
    if files as u64 > allowed {
        return Err(Error(format!(
            "this test needs {files} open files and the hard limit is {allowed}. Raise it with `ulimit -n {files}` as \
             root, `nofile` in /etc/security/limits.conf, `LimitNOFILE=` under systemd or `--ulimit nofile=` in Docker, \
             or divide the clients among several generators and merge their reports"
        )));
    }
    if let Some(source) = options.sources.iter().find(|&&source| TcpListener::bind((source, 0)).is_err()) {
        return Err(Error(format!("the source {source} is not an address of this machine")));
    }
    let range = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
    let ports = match range.split_whitespace().flat_map(str::parse).collect::<Vec<usize>>()[..] {
        [low, high] => (high + 1).saturating_sub(low),
        _ => IANA_PORTS,
    };
    check_ports(workloads, &options.sources, ports)
}

/// A socket bound to a source takes its port for itself. An unbound one shares it between destinations.
fn check_ports(workloads: &[Workload], sources: &[IpAddr], ports: usize) -> Result<(), Error> {
    let mut by_server = HashMap::new();
    for workload in workloads {
        for url in &workload.urls {
            let server = url.split(['/', '?']).nth(2).filter(|_| sources.is_empty());
            *by_server.entry(server).or_insert(0) += workload.clients().div_ceil(workload.urls.len());
        }
    }
    let clients = by_server.into_values().max().unwrap_or(0);
    let needed = clients.div_ceil(sources.len().max(1));
    if needed <= ports {
        return Ok(());
    }
    Err(Error(format!(
        "this test needs {needed} local ports on one address and the system has {ports}. Widen the range with \
         `sysctl -w net.ipv4.ip_local_port_range=\"1024 65535\"`, or give --source {} times, with a different address \
         of this machine each time (for a server on loopback: 127.0.0.2, 127.0.0.3 and so on)",
        clients.div_ceil(ports.max(1))
    )))
}

const SPARE_FILES: usize = 64;
const IANA_PORTS: usize = 16_384;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Scenario;

    #[test]
    fn more_sources_or_servers_give_more_ports() {
        let mut workload = Workload::new(Scenario::Idle);
        (workload.rooms, workload.peers, workload.urls) = (250, 10, vec!["ws://127.0.0.1:1".into()]);
        let check = |workload: &Workload, sources: u8| {
            let sources: Vec<_> = (0..sources).map(|last| IpAddr::from([127, 0, 0, last + 2])).collect();
            check_ports(std::slice::from_ref(workload), &sources, 1000).map_err(|error| error.to_string())
        };
        assert!(check(&workload, 0).unwrap_err().contains("give --source 3 times"));
        assert!(check(&workload, 2).unwrap_err().contains("needs 1250 local ports"));
        assert_eq!(check(&workload, 3), Ok(()));
        workload.urls.extend(["ws://127.0.0.1:2".into(), "ws://127.0.0.1:3".into()]);
        assert_eq!(check(&workload, 0), Ok(()));
    }
}
