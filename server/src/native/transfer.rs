//! Imports of what a client uploads, following MySQL for a client, and the database's files for a backup.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::JoinHandle;

use es2_import::{FileLabel, FollowEvent, ImportReport, Input, Request};
use es2_remote::{ByteBuf, FileCall, Handle, Loading, encode};
use es2_storage::{OwnFiles, Place, READ_BYTES};
use es2_types::{Result, err};
use parking_lot::Mutex;

use crate::auth::Caller;
use crate::handles::Resource;
use crate::monitor::Work;
use crate::node::{OnDrop, no_room};

const PREFIX: &str = "upload-";
/// The name tells the format.
const REJECTS: [&str; 2] = ["rejects.csv", "rejects.jsonl"];

/// Removes what a server that was killed has left.
pub(crate) fn clear_uploads(folder: &Path) {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes())) {
        let _ = std::fs::remove_dir_all(entry.path());
    }
}

/// Numbered files, which go when this does.
pub(crate) struct Upload {
    folder: tempfile::TempDir,
    keys: AtomicUsize,
}

impl Resource for Upload {}
impl Resource for OwnFiles {}

impl Upload {
    pub fn path(&self, file: usize) -> PathBuf {
        self.folder.path().join(file.to_string())
    }

    pub fn append(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        File::options().create(true).append(true).open(path).and_then(|mut file| file.write_all(bytes)).map_err(no_room)
    }

    pub(super) fn rejects(&self, offset: u64) -> Result<Option<ByteBuf>> {
        let found = REJECTS.iter().find_map(|name| File::open(self.folder.path().join(name)).ok());
        let (Some(mut file), mut piece) = (found, Vec::new()) else { return Ok(None) };
        file.seek(SeekFrom::Start(offset))
            .and_then(|_| file.take(READ_BYTES as u64).read_to_end(&mut piece))
            .map_err(no_room)?;
        Ok(Some(piece.into()))
    }

    fn keep_key(&self, bytes: &[u8]) -> Result<PathBuf> {
        let path = self.folder.path().join(format!("key{}.pem", self.keys.fetch_add(1, Ordering::Relaxed)));
        self.append(&path, bytes).map(|()| path)
    }
}

/// The first tells a follower to go on. Dropping that stops it.
type Link = (Sender<()>, Receiver<Result<FollowEvent>>);

/// A thread that follows MySQL, and waits at each event until its client asks for the next.
pub(super) struct Follower {
    link: Mutex<Option<Link>>,
    cancelled: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Resource for Follower {}

impl Follower {
    pub fn next_event(&self) -> Result<Option<FollowEvent>> {
        let link = self.link.lock();
        link.as_ref().and_then(|(go_on, events)| go_on.send(()).ok().and_then(|()| events.recv().ok())).transpose()
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.cancel();
        self.link.get_mut().take();
        self.thread.take().map(JoinHandle::join);
    }
}

impl Caller {
    pub fn upload(&self) -> Result<Upload> {
        self.check_not_draining()?;
        let folder = &self.node.uploads;
        let folder =
            std::fs::create_dir_all(folder).and_then(|()| tempfile::Builder::new().prefix(PREFIX).tempdir_in(folder));
        Ok(Upload { folder: folder.map_err(no_room)?, keys: 0.into() })
    }

    fn prepare(&self, upload: &Upload, loading: Loading) -> Result<(Vec<Input>, Request)> {
        let (rights, mut inputs) = (self.rights()?, Vec::new());
        for (number, label) in loading.files.into_iter().enumerate() {
            // An empty file has come in no piece.
            upload.append(&upload.path(number), &[])?;
            inputs.push(Input::Copy(label, upload.path(number)));
        }
        for login in loading.logins {
            rights.check_admin("have the server connect to MySQL")?;
            inputs.push(Input::Mysql(login.url(|bytes| upload.keep_key(bytes))?));
        }
        let rejects = loading.rejects_in_json.map(|is_json| upload.folder.path().join(REJECTS[usize::from(is_json)]));
        Ok((inputs, Request { rejects, rights, ..loading.request }))
    }

    /// Runs an import, which is cancelled if the future is dropped. `prepare` gives it, and what must outlast it.
    async fn load<K>(
        &self,
        prepare: impl FnOnce(&Self) -> Result<(Vec<Input>, Request, K)> + Send + 'static,
    ) -> Result<ImportReport> {
        let cancelled = Arc::<AtomicBool>::default();
        let own = cancelled.clone();
        let _cancel = OnDrop(|| cancelled.store(true, Ordering::Relaxed));
        let work = move |caller: &Self| {
            let (inputs, request, _kept) = prepare(caller)?;
            caller.node.importer.run(&caller.node.database, inputs, &Request { cancelled: own, ..request })
        };
        self.run(Work::Load, work).await
    }

    pub(super) async fn import(&self, loading: Loading) -> Result<ImportReport> {
        self.load(move |caller| {
            let upload = caller.using::<Upload>(&loading.upload)?;
            caller.prepare(&upload, loading).map(|(inputs, request)| (inputs, request, upload))
        })
        .await
    }

    /// Imports an upload whose first file is an Arrow stream.
    pub async fn import_arrow(&self, upload: Upload, request: Request) -> Result<ImportReport> {
        let input = Input::Copy(FileLabel::of_arrow("the stream"), upload.path(0));
        self.load(move |caller| Ok((vec![input], Request { rights: caller.rights()?, ..request }, upload))).await
    }

    pub(super) fn follow(&self, loading: Loading) -> Result<Handle> {
        let (node, upload) = (self.node.clone(), self.using::<Upload>(&loading.upload)?);
        let ((inputs, request), (go_on, turns), (tell, events)) =
            (self.prepare(&upload, loading)?, mpsc::channel(), mpsc::channel());
        request.rights.check_admin("follow MySQL")?;
        let cancelled = request.cancelled.clone();
        let follow = move || {
            let _upload = upload;
            let mut observe =
                |event| match tell.send(Ok(event)).is_ok() && turns.recv().is_ok() && !*node.is_draining.borrow() {
                    true => ControlFlow::Continue(()),
                    false => ControlFlow::Break(()),
                };
            let followed = turns.recv().map(|()| node.importer.follow(&node.database, inputs, &request, &mut observe));
            let _ = followed.map(|followed| tell.send(followed.and(Err(crate::node::stopping()))));
        };
        let thread = std::thread::Builder::new().name("es2-follow".into()).spawn(follow);
        let thread = Some(thread.map_err(|error| err!(Unavailable, "cannot start a thread: {error}"))?);
        self.hold(Follower { link: Some((go_on, events)).into(), cancelled, thread }, None)
    }

    /// The answer, encoded.
    pub(super) fn file(&self, files: &Handle, place: Place, path: &str, call: FileCall) -> Result<Vec<u8>> {
        fn found<T: serde::Serialize>(outcome: io::Result<T>) -> Result<Vec<u8>> {
            match outcome {
                Err(error) if error.kind() != io::ErrorKind::NotFound => Err(err!(Unavailable, "{error}")),
                outcome => Ok(encode(&Ok::<_, ()>(outcome.ok()))),
            }
        }
        self.rights()?.check_admin("back up")?;
        let files = self.using::<OwnFiles>(files)?;
        match call {
            FileCall::List => found(files.list(place, path)),
            FileCall::Size => found(files.size_bytes(place, path)),
            FileCall::Read { offset, length } => found(files.read(place, path, offset, length).map(ByteBuf::from)),
        }
    }
}
