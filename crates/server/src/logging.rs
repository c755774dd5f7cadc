//! The log, which goes to `logfile` or, as Redis's does, to standard output, and on request to syslog too.

mod lines;
mod syslog;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use hawker_config::{Config, LogLevel};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry, reload};

use self::lines::{Entry, Style};
use self::syslog::Syslog;
use crate::start_error::StartError;

pub struct Log {
    level: reload::Handle<LevelFilter, Registry>,
    settings: Arc<RwLock<Settings>>,
}

/// What CONFIG SET can change, besides the level.
struct Settings {
    style: Style,
    syslog: Option<Syslog>,
}

impl Settings {
    fn of(config: &Config) -> Settings {
        let style = Style { format: config.log_format, timestamps: config.log_timestamp_format };
        Settings { style, syslog: config.syslog_enabled.then(|| Syslog::new(config)) }
    }
}

struct Writer {
    path: Option<PathBuf>,
    settings: Arc<RwLock<Settings>>,
}

impl<S: Subscriber> Layer<S> for Writer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let entry = Entry::of(event);
        let line = {
            let settings = self.settings.read().unwrap_or_else(PoisonError::into_inner);
            settings.syslog.iter().for_each(|syslog| syslog.send(&entry));
            entry.line(settings.style)
        };
        // The file is opened for each line, so that it can be rotated without a signal. A log that cannot be written,
        // as to a closed pipe, must not stop the server.
        let _ = match self.path.as_deref().map(append_to) {
            None => io::stdout().write_all(line.as_bytes()),
            Some(Ok(mut file)) => file.write_all(line.as_bytes()),
            Some(Err(_)) => io::stderr().write_all(line.as_bytes()),
        };
    }
}

impl Log {
    /// Installs the process's logger.
    pub fn start(config: &Config) -> Result<Self, StartError> {
        let unusable = |error| StartError::Logfile(config.logfile.clone(), error);
        let path = (!config.logfile.is_empty()).then(|| std::path::absolute(&config.logfile));
        let path = path.transpose().map_err(unusable)?;
        path.as_deref().map(append_to).transpose().map_err(unusable)?;
        let (filter, level) = reload::Layer::new(filter_for(config.loglevel));
        let settings = Arc::new(RwLock::new(Settings::of(config)));
        let writer = Writer { path, settings: settings.clone() };
        tracing::subscriber::set_global_default(Registry::default().with(filter).with(writer))
            .expect("the log is started once");
        Ok(Self { level, settings })
    }

    pub fn reconfigure(&self, config: &Config) {
        self.level.reload(filter_for(config.loglevel)).expect("the logger lives as long as the process");
        *self.settings.write().unwrap_or_else(PoisonError::into_inner) = Settings::of(config);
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
