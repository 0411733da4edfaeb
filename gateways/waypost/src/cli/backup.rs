//! `waypost backup` and `waypost restore`.

use std::fs::File;
use std::io::Seek;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use waypost::{Backup, Config};
use waypost_runtime::backup;
use waypost_runtime::files::Draft;

use super::admin_client::Target;
use super::print_result;

pub(super) async fn write(config: Config, path: PathBuf) -> anyhow::Result<()> {
    let data_dir = config.data_dir();
    ensure_holds_data(&data_dir)?;
    let cannot_write = || format!("cannot write {}", path.display());
    // An earlier backup of the same name stays until this one is known to be whole.
    let draft = Draft::new(&path, 0o600).with_context(cannot_write)?;
    let mut file = draft.file();
    match Target::find(&config)? {
        Target::Store(store) => {
            #[cfg(feature = "cluster")]
            ensure!(
                config.cluster.nats.is_empty(),
                "a cluster is backed up through a running node; start this one"
            );
            Backup::new(&config, store.clone(), store).write_to(file.try_clone()?).await?;
        }
        Target::Node(node) => {
            let token = std::fs::read(data_dir.join("backup.token")).context("cannot read backup.token")?;
            std::io::copy(&mut node.request("POST", "/backup", token)?, &mut file)
                .context("the backup broke off; if the disk is not full, see the node's log")?;
        }
    }
    let size = ByteSize(file.metadata()?.len());
    file.rewind()?;
    backup::verify(file)?;
    draft.commit().with_context(cannot_write)?;
    print_result(format_args!("Wrote {size} to {}. It holds the node's secret keys.", path.display()))
}

pub(super) async fn restore(config: Config, path: PathBuf) -> anyhow::Result<()> {
    let file = File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let data_dir = config.data_dir();
    let restore = move || backup::restore(file, &config.data_dir(), &config.store);
    let report = tokio::task::spawn_blocking(restore).await??;
    print_result(format_args!(
        "Restored {} rooms with {} entries, and {} key files, into {}.",
        report.rooms,
        report.entries,
        report.files,
        data_dir.display()
    ))
}

/// Opening a store would create one, and so hide a mistyped path.
pub(super) fn ensure_holds_data(data_dir: &Path) -> anyhow::Result<()> {
    ensure!(
        data_dir.join("format").exists(),
        "{} is not a node's data directory; pass --data-dir",
        data_dir.display()
    );
    Ok(())
}
