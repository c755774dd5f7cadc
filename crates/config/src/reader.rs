//! Applying directives in order, whether they come from a file, the environment or flags.

use hawker_resp::{Args, OwnedArgs, split_words};

use crate::table::LOOPBACK;
use crate::{Config, InvalidValue, SETTINGS, Setting, find};

/// The directives that are not settings. Whoever reads the files follows the last two.
const OTHER_DIRECTIVES: [&str; 5] = ["user", "rename-command", "loadmodule", "include", "flagfile"];

/// What the directives that are not settings have said. Each adds to the earlier ones.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Declarations {
    /// Each `user` line's name and rules.
    pub users: Vec<OwnedArgs>,
    /// A command, and its new name. An empty name removes it.
    pub renamed_commands: Vec<(String, String)>,
}

/// Why a directive was refused. It never holds a value, which could be a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("unknown setting '{}'{}", .0.escape_ascii(), suggestion(.0))]
    Unknown(Vec<u8>),
    #[error("a word that is no setting, and has no value")]
    LoneWord,
    #[error("{0} needs a value")]
    NoValue(&'static str),
    #[error("{0} takes one value; quote it if it has spaces")]
    SeveralValues(&'static str),
    #[error("{0} takes one value; a comment needs a line of its own")]
    TrailingComment(&'static str),
    #[error("{0}: {1}")]
    Invalid(&'static str, InvalidValue),
    #[error("rename-command takes a command and its new name")]
    Rename,
    #[error("loadmodule: modules are not supported")]
    Module,
}

#[derive(Debug, Default)]
pub struct Reader {
    pub config: Config,
    /// The settings that were given and have no effect, each once.
    pub ignored: Vec<&'static str>,
    has_save_line: bool,
    has_bind_line: bool,
}

impl Reader {
    pub fn new(config: Config) -> Reader {
        Reader { config, ..Reader::default() }
    }

    /// The settings to run with. A server that would turn other machines away does not listen to them unasked.
    pub fn finish(self) -> Config {
        if self.config.serves_only_this_machine() && !self.has_bind_line {
            Config { bind: LOOPBACK.into(), ..self.config }
        } else {
            self.config
        }
    }

    /// Applies a directive's name and its values.
    pub fn apply(&mut self, words: Args) -> Result<(), Problem> {
        let (name, values) = (words.at(0), words.slice(1..));
        if let Some(setting) = find(name) {
            return self.set(setting, values);
        }
        let text = |index| String::from_utf8_lossy(values.at(index)).into_owned();
        match other_directive(name) {
            Some("user") if values.is_empty() => return Err(Problem::NoValue("user")),
            Some("user") => self.config.declarations.users.push(values.iter().collect()),
            Some("rename-command") if values.len() != 2 => return Err(Problem::Rename),
            Some("rename-command") => self.config.declarations.renamed_commands.push((text(0), text(1))),
            Some("loadmodule") => return Err(Problem::Module),
            // It may be a password that has slipped onto a line of its own.
            _ if values.is_empty() && nearest_name(name).is_none() => return Err(Problem::LoneWord),
            _ => return Err(Problem::Unknown(name.to_vec())),
        }
        Ok(())
    }

    fn set(&mut self, setting: &'static Setting, values: Args) -> Result<(), Problem> {
        match values.get(1) {
            // As in Redis, a bare `save` is `save ""`.
            _ if values.is_empty() && setting.name != "save" => return Err(Problem::NoValue(setting.name)),
            Some(_) if setting.is_list() => {}
            Some([b'#', ..]) => return Err(Problem::TrailingComment(setting.name)),
            Some(_) => return Err(Problem::SeveralValues(setting.name)),
            None => {}
        }
        // As in Redis, a list that comes as one word is split again, with its quotes. Kubernetes manifests rely on that.
        let inner = (setting.is_list() && values.len() == 1).then(|| split_words(values.at(0))).flatten();
        let values = inner.as_ref().map_or(values, OwnedArgs::args);
        let mut value = values.iter().collect::<Vec<_>>().join(&b' ');
        // The first `save` replaces the default schedule, and the later ones add to it.
        if setting.name == "save" && std::mem::replace(&mut self.has_save_line, true) && !value.is_empty() {
            value = [setting.get(&self.config).as_bytes(), b" ", &value].concat().trim_ascii().to_vec();
        }
        setting.set(&mut self.config, &value).map_err(|reason| Problem::Invalid(setting.name, reason))?;
        self.has_bind_line |= setting.name == "bind";
        if setting.is_ignored() && !self.ignored.contains(&setting.name) {
            self.ignored.push(setting.name);
        }
        Ok(())
    }
}

impl Config {
    /// Whether protected mode is on, and nothing here gives anybody a password.
    pub fn serves_only_this_machine(&self) -> bool {
        let Config { protected_mode, requirepass, aclfile, declarations, .. } = self;
        *protected_mode && requirepass.is_empty() && aclfile.is_empty() && declarations.users.is_empty()
    }
}

fn fold(name: &[u8]) -> String {
    String::from_utf8_lossy(name).to_ascii_lowercase().replace('_', "-")
}

fn other_directive(name: &[u8]) -> Option<&'static str> {
    let name = fold(name);
    OTHER_DIRECTIVES.into_iter().find(|&known| known == name)
}

/// Whether a line of a configuration file may begin with this word.
pub fn is_directive(name: &[u8]) -> bool {
    find(name).is_some() || other_directive(name).is_some()
}

/// The directive that `name` is most likely a misspelling of.
pub fn nearest_name(name: &[u8]) -> Option<&'static str> {
    let name = fold(name);
    let known = SETTINGS.iter().flat_map(Setting::names).chain(OTHER_DIRECTIVES);
    let distances = known.map(|known| (strsim::osa_distance(&name, &fold(known.as_bytes())), known));
    let (distance, nearest) = distances.min_by_key(|&(distance, _)| distance)?;
    (distance <= name.len().div_ceil(3)).then_some(nearest)
}

fn suggestion(name: &[u8]) -> String {
    nearest_name(name).map_or_else(String::new, |nearest| format!("; did you mean '{nearest}'?"))
}
