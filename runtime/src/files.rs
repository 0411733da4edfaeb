//! Files that must be private and whole, and the process's descriptors.

use std::fs::{DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tempfile::NamedTempFile;

/// A file that takes its name only once it is whole and on disk. Dropping it leaves nothing.
pub struct Draft {
    file: NamedTempFile,
    path: PathBuf,
}

impl Draft {
    /// Begins a file that will replace `path`, with the permission bits `mode` less the umask.
    pub fn new(path: &Path, mode: u32) -> io::Result<Self> {
        // Renaming onto a device such as /dev/null would replace it.
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a regular file"));
        }
        let permissions = Permissions::from_mode(mode);
        let file = tempfile::Builder::new().permissions(permissions).tempfile_in(directory_of(path))?;
        Ok(Self { file, path: path.into() })
    }

    /// The open file, to write and read.
    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    /// Syncs the file, names it, and syncs the name.
    pub fn commit(self) -> io::Result<()> {
        self.file().sync_all()?;
        self.file.persist(&self.path)?;
        File::open(directory_of(&self.path))?.sync_all()
    }
}

/// Replaces `path` atomically and durably with a file of mode 600, creating its directory if need be.
pub fn write_secret(path: &Path, contents: &[u8]) -> io::Result<()> {
    create_private_dir(directory_of(path))?;
    let draft = Draft::new(path, 0o600)?;
    draft.file().write_all(contents)?;
    draft.commit()
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Creates a directory and its missing parents with mode 700.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Raises this process's open-file limit as far as it may, and returns the limit now in force.
pub fn raise_open_file_limit() -> u64 {
    let limit = getrlimit(Resource::Nofile);
    // Some systems refuse an unlimited soft limit; the old one then stays.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Whether a socket that was just accepted is among the last descriptors, and must be turned away.
///
/// A store that cannot open a file has to stop writing, so a quarter of the limit, and at most 1,024,
/// is kept from clients. The system hands out the lowest free number, so the number tells.
pub fn is_reserved_descriptor(socket: &impl AsRawFd) -> bool {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    socket.as_raw_fd() as u64 >= limit - (limit / 4).min(1024)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    #[test]
    fn the_last_descriptors_are_reserved() {
        let limit = super::raise_open_file_limit() as i32;
        let first = limit - (limit / 4).min(1024);
        assert_eq!([first - 1, first].map(|number| super::is_reserved_descriptor(&number)), [false, true]);
    }

    #[test]
    fn a_draft_replaces_no_socket_or_device_and_leaves_nothing_if_dropped() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("file");
        drop(super::Draft::new(&path, 0o600).unwrap());
        assert_eq!(dir.path().read_dir().unwrap().count(), 0);
        let _socket = std::os::unix::net::UnixListener::bind(&path).unwrap();
        assert_eq!(super::write_secret(&path, b"").unwrap_err().to_string(), "it is not a regular file");
    }

    #[test]
    fn a_secret_is_private_and_replaced_whole() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("keys/id");
        super::write_secret(&path, b"a long first value").unwrap();
        super::write_secret(&path, b"second").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"second");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}
