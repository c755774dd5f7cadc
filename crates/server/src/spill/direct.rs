//! The lanes as tasks of one glommio executor, with asynchronous direct I/O.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use glommio::io::{DmaFile, OpenOptions};
use glommio::{Latency, LocalExecutorBuilder, Placement, Shares};
use hawker_engine::cold::BLOCK_BYTES;

use super::file::OpenFile;
use super::{Device, Lane, Spiller};

/// How many reads, and how many writes, are in flight at most.
const LANES: usize = 8;
const RING_DEPTH: usize = 32;
/// This counts against locked memory. Chunks are larger, and get buffers from the heap.
const IO_MEMORY_BYTES: usize = 64 << 10;
/// Consumers wait for reads, whereas writes have the headroom below `maxmemory`.
const READ_SHARES: usize = 1000;
const WRITE_SHARES: usize = 250;

/// The spill file as glommio has opened it, unless it could not.
#[derive(Default)]
struct Direct(RefCell<(Weak<OpenFile>, Option<Rc<DmaFile>>)>);

/// Returns only if there can be no executor.
pub fn run(spiller: &Arc<Spiller>) -> Result<Infallible, String> {
    let builder = LocalExecutorBuilder::new(Placement::Unbound).ring_depth(RING_DEPTH).io_memory(IO_MEMORY_BYTES);
    let executor = builder.make().map_err(|error| error.to_string().replace('\n', " "))?;
    executor.run(async {
        let device = Rc::new(Direct::default());
        for (lane, shares, name) in [(Lane::Read, READ_SHARES, "reads"), (Lane::Write, WRITE_SHARES, "writes")] {
            let queue = glommio::executor().create_task_queue(Shares::Static(shares), Latency::NotImportant, name);
            for (spiller, device) in (0..LANES).map(|_| (spiller.clone(), device.clone())) {
                let task = glommio::spawn_local_into(async move { spiller.run_lane(lane, &*device).await }, queue);
                task.expect("the queue was just made").detach();
            }
        }
        std::future::pending().await
    })
}

impl Direct {
    async fn open(&self, file: &Arc<OpenFile>) -> Option<Rc<DmaFile>> {
        if !file.is_direct() {
            return None;
        } else if self.0.borrow().0.as_ptr() != Arc::as_ptr(file) {
            let opened = OpenOptions::new().read(true).write(true).dma_open(&file.path).await;
            self.0.replace((Arc::downgrade(file), opened.ok().map(Rc::new)));
        }
        self.0.borrow().1.clone()
    }
}

/// Whatever fails or is cut short here is done again the plain way, which tells the true error.
impl Device for Direct {
    async fn read<R>(
        &self,
        file: &Arc<OpenFile>,
        offset: u64,
        len: usize,
        then: impl FnOnce(io::Result<&[u8]>) -> R,
    ) -> R {
        if let Some(direct) = self.open(file).await
            && let Ok(read) = direct.read_at_aligned(offset, len.next_multiple_of(BLOCK_BYTES)).await
            && let Some(bytes) = read.get(..len)
        {
            return then(Ok(bytes));
        }
        file.read(offset, len, then)
    }

    async fn write(&self, file: &Arc<OpenFile>, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if let Some(direct) = self.open(file).await {
            let len = bytes.len().next_multiple_of(BLOCK_BYTES);
            let mut buffer = direct.alloc_dma_buffer(len);
            let (used, padding) = buffer.as_bytes_mut().split_at_mut(bytes.len());
            used.copy_from_slice(bytes);
            padding.fill(0);
            if direct.write_at(buffer, offset).await.is_ok_and(|written| written == len) {
                return Ok(());
            }
        }
        file.write(offset, bytes)
    }

    async fn discard(&self, file: &Arc<OpenFile>, offset: u64, len: u64) {
        match self.open(file).await {
            Some(direct) => _ = direct.deallocate(offset, len).await,
            None => file.discard(offset, len),
        }
    }

    fn close(&self) {
        self.0.take();
    }

    async fn sleep(&self, duration: Duration) {
        glommio::timer::sleep(duration).await;
    }

    async fn pause(&self) {
        glommio::yield_if_needed().await;
    }
}
