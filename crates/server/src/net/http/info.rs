//! INFO's text, taken apart.

pub struct Field {
    pub section: String,
    pub name: String,
    pub value: String,
}

impl Field {
    /// The numbers in a value such as `keys=3,expires=0`.
    pub fn parts(&self) -> impl Iterator<Item = (&str, f64)> {
        self.value
            .split(',')
            .filter_map(|part| part.split_once('=').and_then(|(name, value)| Some((name, value.parse().ok()?))))
    }

    pub fn part(&self, wanted: &str) -> f64 {
        self.parts().find(|(name, _)| *name == wanted).map_or(0.0, |(_, value)| value)
    }
}

/// One of the server's replicas.
pub struct Replica {
    pub address: String,
    pub is_online: bool,
    pub behind_bytes: f64,
    /// Since it last confirmed anything.
    pub silence_s: f64,
}

pub struct Info(pub Vec<Field>);

impl Info {
    pub fn parse(text: &str) -> Info {
        let (mut section, mut fields) = ("", Vec::new());
        for line in text.lines() {
            if let Some(heading) = line.strip_prefix("# ") {
                section = heading;
            } else if let Some((name, value)) = line.split_once(':') {
                fields.push(Field { section: section.into(), name: name.into(), value: value.into() });
            }
        }
        Info(fields)
    }

    pub fn field(&self, name: &str) -> Option<&Field> {
        self.0.iter().find(|field| field.name == name)
    }

    pub fn text(&self, name: &str) -> &str {
        self.field(name).map_or("", |field| &field.value)
    }

    pub fn number(&self, name: &str) -> f64 {
        self.text(name).parse().unwrap_or(0.0)
    }

    pub fn replicas(&self) -> impl Iterator<Item = Replica> {
        let replicas = self.family("Replication", "slave").filter(|(index, _)| index.parse::<u32>().is_ok());
        replicas.map(|(_, field)| {
            let word = |prefix| field.value.split(',').find_map(|part| part.strip_prefix(prefix)).unwrap_or_default();
            Replica {
                address: format!("{}:{}", word("ip="), word("port=")),
                is_online: word("state=") == "online",
                behind_bytes: (self.number("master_repl_offset") - field.part("offset")).max(0.0),
                silence_s: field.part("lag"),
            }
        })
    }

    /// The fields of a section whose names start with the prefix, each with the rest of its name.
    pub fn family<'a>(&'a self, section: &'a str, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a Field)> {
        let fields = self.0.iter().filter(move |field| field.section == section);
        fields.filter_map(move |field| Some((field.name.strip_prefix(prefix)?, field)))
    }
}
