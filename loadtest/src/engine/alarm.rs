//! Sleeping until an exact time. Tokio's timer rounds up to a millisecond, which would count as latency.

use std::time::Instant;

pub(super) struct Alarm {
    /// A timerfd, which reads like a pipe.
    #[cfg(target_os = "linux")]
    timer: Option<tokio::net::unix::pipe::Receiver>,
}

impl Alarm {
    pub(super) async fn sleep_until(&mut self, time: Instant) {
        #[cfg(target_os = "linux")]
        if self.sleep_exactly(time).await.is_some() {
            return;
        }
        tokio::time::sleep_until(time.into()).await;
    }

    #[cfg(not(target_os = "linux"))]
    pub(super) fn new() -> Self {
        Self {}
    }

    #[cfg(target_os = "linux")]
    pub(super) fn new() -> Self {
        use rustix::time::{TimerfdClockId, TimerfdFlags, timerfd_create};
        use tokio::net::unix::pipe::Receiver;

        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC);
        Self { timer: timer.ok().and_then(|timer| Receiver::from_owned_fd_unchecked(timer).ok()) }
    }

    #[cfg(target_os = "linux")]
    async fn sleep_exactly(&mut self, time: Instant) -> Option<()> {
        use rustix::time::{Itimerspec, TimerfdTimerFlags, timerfd_settime};
        use tokio::io::AsyncReadExt;

        let timer = self.timer.as_mut()?;
        // A wait of zero would disarm the timer.
        let wait = time.saturating_duration_since(Instant::now()).max(std::time::Duration::from_nanos(1));
        let setting = Itimerspec { it_interval: Default::default(), it_value: wait.try_into().ok()? };
        timerfd_settime(&*timer, TimerfdTimerFlags::empty(), &setting).ok()?;
        // It gives eight bytes. A short read tells Tokio that there is no more, which saves a system call.
        timer.read(&mut [0; 16]).await.ok().map(drop)
    }
}
