//! Users as files define them: in an ACL file, or by `user` lines among the settings.

use hawker_config::Line;
use hawker_resp::OwnedArgs;

use crate::User;
use crate::rule::{Dialect, join_selectors, split_at_blanks};

/// Reads an ACL file, whose words have no quotes. The error names every bad line, and never a password.
pub fn read_user_file(dialect: Dialect, path: &str, bytes: &[u8]) -> Result<Vec<User>, String> {
    let (mut users, mut errors) = (Vec::new(), Vec::new());
    for (number, line) in Line::unsplit(bytes).map_err(|error| format!("{path}: {error}."))? {
        let words: Vec<_> = split_at_blanks(&line).collect();
        let result = match &words[..] {
            [keyword, name, rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                add(&mut users, dialect, name, rules.iter().copied())
            }
            _ => Err("should start with user keyword followed by the username".into()),
        };
        errors.extend(result.err().map(|reason| format!("{path}:{number}: {reason}.")));
    }
    if errors.is_empty() { Ok(users) } else { Err(errors.join(" ")) }
}

/// Reads the `user` lines of a configuration, each a name and its rules.
pub fn read_declared_users(dialect: Dialect, declarations: &[OwnedArgs]) -> Result<Vec<User>, String> {
    let mut users = Vec::new();
    for words in declarations.iter().map(OwnedArgs::args) {
        add(&mut users, dialect, words.at(0), words.slice(1..))
            .map_err(|reason| format!("Error in user declaration '{}': {reason}", words.at(0).escape_ascii()))?;
    }
    Ok(users)
}

fn add<'a>(
    users: &mut Vec<User>,
    dialect: Dialect,
    name: &[u8],
    rules: impl IntoIterator<Item = &'a [u8]>,
) -> Result<(), String> {
    if users.iter().any(|user| user.name() == name) {
        return Err(format!("Duplicate user '{}' found", name.escape_ascii()));
    }
    let mut user = User::new(dialect, name).map_err(|error| error.without_secrets())?;
    let mut problems = Vec::new();
    for (place, rule) in (1..).zip(join_selectors(rules).map_err(|error| error.without_secrets())?) {
        let outcome = user.apply_rule(dialect, &rule);
        problems.extend(outcome.err().map(|error| format!("{} (rule {place})", error.without_secrets())));
    }
    if !problems.is_empty() {
        return Err(problems.join("; "));
    }
    users.push(user);
    Ok(())
}
