//! The submission and completion queues.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use io_uring::types::{SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, Probe, cqueue, opcode, squeue};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::buffers::Buffers;
use crate::net::driver::{READ_BYTES, Wait};

/// Both queues count against locked memory. A full submission queue is flushed, and the kernel holds back what
/// does not fit the completion queue.
const SUBMISSIONS_MAX: u32 = 256;
const COMPLETIONS_MAX: u32 = 1024;

pub struct Ring(IoUring);

impl Ring {
    pub fn new() -> io::Result<(Self, Buffers)> {
        let ring = IoUring::builder()
            .setup_cqsize(COMPLETIONS_MAX)
            .setup_submit_all()
            .setup_coop_taskrun()
            .setup_taskrun_flag()
            .build(SUBMISSIONS_MAX)?;
        // Multishot receive has no probe of its own. It came in the same release as this operation.
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if !probe.is_supported(opcode::SendZc::CODE) {
            return Err(io::Error::other("multishot receive needs Linux 6.0"));
        }
        // A filter may allow a ring to be made, and yet refuse its use.
        ring.submit()?;
        let buffers = Buffers::register(&ring)?;
        Ok((Self(ring), buffers))
    }

    /// Queues an operation that refers to none of this process's memory.
    #[inline]
    pub fn push(&mut self, operation: Plain, user_data: u64) {
        // SAFETY: none of `Plain`'s operations holds a pointer.
        unsafe { self.push_entry(&operation.entry().user_data(user_data)) }
    }

    /// # Safety
    ///
    /// The memory that `entry` refers to must stay as it is until its completion has been taken.
    #[inline]
    pub unsafe fn push_entry(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller's promise.
        while unsafe { self.0.submission().push(entry) }.is_err() {
            self.enter(Wait::No);
        }
    }

    /// Submits what is queued, waits for a completion, and appends all that there are.
    #[inline]
    pub fn poll(&mut self, wait: Wait, completions: &mut Vec<cqueue::Entry>) {
        let wait = if self.0.completion().is_empty() { wait } else { Wait::No };
        let needs_kernel = {
            let queue = self.0.submission();
            !queue.is_empty() || queue.taskrun() || queue.cq_overflow()
        };
        if wait != Wait::No && !self.0.params().is_feature_no_iowait() {
            self.enter(Wait::No);
            self.wait_outside(wait);
        } else if wait != Wait::No || needs_kernel {
            self.enter(wait);
        }
        completions.extend(self.0.completion());
    }

    fn enter(&mut self, wait: Wait) {
        let queued = self.0.submission().len() as u32;
        let timeout = if let Wait::AtMost(time) = wait { Some(Timespec::from(time)) } else { None };
        let arguments = timeout.as_ref().map_or(SubmitArgs::new(), |timeout| SubmitArgs::new().timespec(timeout));
        let mut flags = EnterFlags::GETEVENTS | EnterFlags::EXT_ARG;
        flags.set(EnterFlags::NO_IOWAIT, wait != Wait::No);
        // SAFETY: with EXT_ARG the kernel expects `SubmitArgs`, which outlives the call, as its timeout does.
        let result =
            unsafe { self.0.submitter().enter(queued, (wait != Wait::No).into(), flags.bits(), Some(&arguments)) };
        if let Err(error) = result {
            let errno = Errno::from_raw(error.raw_os_error().unwrap_or(0));
            let is_transient = matches!(errno, Errno::ETIME | Errno::EINTR | Errno::EAGAIN | Errno::EBUSY);
            assert!(is_transient, "cannot enter the sockets' ring: {error}");
        }
    }

    /// Before Linux 6.15 a thread that sleeps inside a ring counts as waiting for a disk, and an idle server would
    /// show a whole CPU of iowait. A sleep on the ring's descriptor does not.
    fn wait_outside(&mut self, wait: Wait) {
        if self.0.completion().is_empty() {
            // SAFETY: the ring stays open during this call.
            let ring = unsafe { BorrowedFd::borrow_raw(self.0.as_raw_fd()) };
            let timeout = if let Wait::AtMost(time) = wait { Some(time.into()) } else { None };
            let result = ppoll(&mut [PollFd::new(ring, PollFlags::POLLIN)], timeout, None);
            assert!(matches!(result, Ok(_) | Err(Errno::EINTR)), "cannot wait for the sockets' ring: {result:?}");
        }
    }
}

/// The operations that are safe to queue.
pub enum Plain {
    /// Completes once for each read, into one of the [`Buffers`].
    Receive(i32),
    /// The same, for one read only.
    ReceiveOnce(i32),
    WatchForHangUp(i32),
    /// Completes each time that the descriptor is written to.
    WatchWaker(i32),
    /// Cancels the operation with this user data.
    Cancel(u64),
}

impl Plain {
    #[inline]
    fn entry(self) -> squeue::Entry {
        use io_uring::types::Fd;
        use nix::libc::{POLLIN, POLLRDHUP};
        match self {
            Self::Receive(fd) => opcode::RecvMulti::new(Fd(fd), super::buffers::GROUP).build(),
            Self::ReceiveOnce(fd) => {
                let receive = opcode::Recv::new(Fd(fd), std::ptr::null_mut(), READ_BYTES as u32);
                receive.buf_group(super::buffers::GROUP).build().flags(squeue::Flags::BUFFER_SELECT)
            }
            Self::WatchForHangUp(fd) => opcode::PollAdd::new(Fd(fd), POLLRDHUP as u32).build(),
            Self::WatchWaker(fd) => opcode::PollAdd::new(Fd(fd), POLLIN as u32).multi(true).build(),
            Self::Cancel(user_data) => opcode::AsyncCancel::new(user_data).build().flags(squeue::Flags::SKIP_SUCCESS),
        }
    }
}
