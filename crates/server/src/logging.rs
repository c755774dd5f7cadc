//! The log, which goes to standard output as Redis's does.

use hawker_config::LogLevel;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Registry, fmt, reload};

pub struct Log(reload::Handle<LevelFilter, Registry>);

impl Log {
    /// Installs the process's logger.
    pub fn start(level: LogLevel) -> Self {
        let (filter, handle) = reload::Layer::new(filter_for(level));
        // A log that cannot be written, as to a closed pipe, must not stop the server.
        let lines = fmt::layer().with_target(false).with_thread_names(true).log_internal_errors(false);
        tracing::subscriber::set_global_default(Registry::default().with(filter).with(lines))
            .expect("the log is started once");
        Self(handle)
    }

    pub fn set_level(&self, level: LogLevel) {
        self.0.reload(filter_for(level)).expect("the logger lives as long as the process");
    }
}

fn filter_for(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    }
}
