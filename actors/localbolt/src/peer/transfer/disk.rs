//! A received file on disk: out of sight while it grows, then published under a safe, free name.

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use tempfile::TempPath;
use waypost_runtime::Bytes;
use waypost_runtime::text::steers;

use crate::peer::wire::FileHash;

/// Dropping it leaves nothing behind.
pub(super) struct PartialFile {
    directory: PathBuf,
    file: File,
    /// `None` where the file has no name at all, so that even a killed process leaves nothing.
    hidden_name: Option<TempPath>,
    hasher: Sha256,
}

impl PartialFile {
    pub(super) fn create(directory: PathBuf) -> io::Result<Self> {
        match nameless::create(&directory) {
            Some(file) => Ok(Self { directory, file, hidden_name: None, hasher: Sha256::new() }),
            None => Self::create_hidden(directory),
        }
    }

    fn create_hidden(directory: PathBuf) -> io::Result<Self> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(".waypost-").suffix(".part").permissions(Permissions::from_mode(MODE));
        // The error would hold our path, and its text is sent to the other side.
        let (file, name) = builder.tempfile_in(&directory).map_err(|error| error.kind())?.into_parts();
        Ok(Self { directory, file, hidden_name: Some(name), hasher: Sha256::new() })
    }

    pub(super) fn append(&mut self, chunks: &[Bytes]) -> io::Result<()> {
        chunks.iter().try_for_each(|chunk| {
            self.hasher.update(chunk);
            self.file.write_all(chunk)
        })
    }

    pub(super) fn hash(&self) -> FileHash {
        self.hasher.clone().finalize().into()
    }

    /// Syncs the file and gives it `name`, numbered if that is taken. It never replaces anything.
    pub(super) fn publish(mut self, name: &str) -> io::Result<PathBuf> {
        self.file.sync_all()?;
        for number in 0..MAX_NAMESAKES {
            let path = self.directory.join(numbered(name, number));
            match self.link(&path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                linked => {
                    // Not every file system syncs directories, and the file is there by now.
                    let _ = File::open(&self.directory).and_then(|directory| directory.sync_all());
                    return linked.map(|()| path);
                }
            }
        }
        Err(io::Error::other("too many files have that name"))
    }

    fn link(&mut self, path: &Path) -> io::Result<()> {
        let Some(hidden) = self.hidden_name.take() else { return nameless::link(&self.file, path) };
        hidden.persist_noclobber(path).map_err(|failure| {
            self.hidden_name = Some(failure.path);
            failure.error
        })
    }
}

/// A base name that stays in its directory, is not hidden and is safe to print.
pub(super) fn safe_name(stated: &str) -> String {
    let base = stated.rsplit(['/', '\\']).next().unwrap_or_default();
    let name = base.replace(steers, "_");
    match name.trim() {
        dots if dots.chars().all(|c| c == '.') => "file".into(),
        // A dot file may be run by a shell, and a leading hyphen is read as an option.
        name if name.starts_with(['.', '-']) => numbered(&format!("_{name}"), 0),
        name => numbered(name, 0),
    }
}

/// `name (number).extension`, shortened to what file systems take.
fn numbered(name: &str, number: usize) -> String {
    let dot = name.rfind('.').filter(|dot| name.len() - dot <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let tail = if number == 0 { extension.to_owned() } else { format!(" ({number}){extension}") };
    format!("{}{tail}", &stem[..stem.floor_char_boundary(MAX_NAME_BYTES - tail.len())])
}

#[cfg(target_os = "linux")]
mod nameless {
    use std::fs::File;
    use std::io;
    use std::os::fd::AsRawFd;
    use std::path::{Path, PathBuf};

    use rustix::fs::{AtFlags, CWD, Mode, OFlags};

    pub(super) fn create(directory: &Path) -> Option<File> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::open(directory, flags, Mode::from_raw_mode(super::MODE)).ok()?);
        handle(&file).exists().then_some(file)
    }

    pub(super) fn link(file: &File, path: &Path) -> io::Result<()> {
        Ok(rustix::fs::linkat(CWD, handle(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }

    fn handle(file: &File) -> PathBuf {
        format!("/proc/self/fd/{}", file.as_raw_fd()).into()
    }
}

#[cfg(not(target_os = "linux"))]
mod nameless {
    use std::fs::File;
    use std::io;
    use std::path::Path;

    pub(super) fn create(_: &Path) -> Option<File> {
        None
    }

    pub(super) fn link(_: &File, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// Before the umask.
const MODE: u32 = 0o666;
const MAX_NAME_BYTES: usize = 255;
const MAX_EXTENSION_BYTES: usize = 16;
const MAX_NAMESAKES: usize = 10_000;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_names_become_plain_base_names() {
        for (stated, safe) in [
            ("Zoë's café ♞.txt", "Zoë's café ♞.txt"),
            ("../../etc/passwd", "passwd"),
            ("C:\\Users\\x\\a.exe", "a.exe"),
            ("a\0b\n\x1b[2J\u{9b}\u{202e}gpj.exe", "a_b__[2J__gpj.exe"),
            (" .bashrc", "_.bashrc"),
            ("-rf", "_-rf"),
            ("..", "file"),
            ("a/", "file"),
        ] {
            assert_eq!(safe_name(stated), safe);
        }
        assert_eq!(safe_name(&format!("{}.txt", "é".repeat(999))), format!("{}.txt", "é".repeat(125)));
    }

    #[test]
    fn neither_kind_of_partial_file_replaces_follows_or_lingers() {
        for create in [PartialFile::create, PartialFile::create_hidden] {
            let directory = tempfile::tempdir().unwrap();
            let at = |name: &str| directory.path().join(name);
            std::fs::write(at("a.txt"), "old").unwrap();
            std::os::unix::fs::symlink(at("target"), at("a (1).txt")).unwrap();
            drop(create(directory.path().into()).unwrap());

            let mut file = create(directory.path().into()).unwrap();
            file.append(&["ne".into(), "w".into()]).unwrap();
            assert_eq!(file.publish("a.txt").unwrap(), at("a (2).txt"));
            assert_eq!(["a.txt", "a (2).txt"].map(|name| std::fs::read(at(name)).unwrap()), [b"old", b"new"]);
            assert_eq!(directory.path().read_dir().unwrap().count(), 3);
        }
    }
}
