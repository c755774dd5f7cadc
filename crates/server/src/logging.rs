//! The log, which goes to `logfile` or, as Redis's does, to standard output.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use hawker_config::{Config, LogLevel};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Registry, fmt, reload};

use crate::StartError;

pub struct Log(reload::Handle<LevelFilter, Registry>);

impl Log {
    /// Installs the process's logger.
    pub fn start(config: &Config) -> Result<Self, StartError> {
        let unusable = |error| StartError::Logfile(config.logfile.clone(), error);
        let path = (!config.logfile.is_empty()).then(|| std::path::absolute(&config.logfile));
        let path = path.transpose().map_err(unusable)?;
        path.as_deref().map(append_to).transpose().map_err(unusable)?;
        // The file is opened for each line, so that it can be rotated without a signal.
        let writer = move || -> Box<dyn Write> {
            match path.as_deref().map(append_to) {
                None => Box::new(io::stdout()),
                Some(Ok(file)) => Box::new(file),
                Some(Err(_)) => Box::new(io::stderr()),
            }
        };
        let (filter, handle) = reload::Layer::new(filter_for(config.loglevel));
        // A log that cannot be written, as to a closed pipe, must not stop the server.
        let lines = fmt::layer().with_target(false).with_thread_names(true).log_internal_errors(false);
        tracing::subscriber::set_global_default(Registry::default().with(filter).with(lines.with_writer(writer)))
            .expect("the log is started once");
        Ok(Self(handle))
    }

    pub fn set_level(&self, level: LogLevel) {
        self.0.reload(filter_for(level)).expect("the logger lives as long as the process");
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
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
