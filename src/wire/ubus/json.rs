//! JSON text to blobmsg in one pass, with no tree in between.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::{Builder, MAX_LEN, Type};

/// Once a message is this long, long lists end early, so that what follows them still fits.
const NEARLY_FULL: usize = MAX_LEN - 3 * LONG_LIST;
const LONG_LIST: usize = 16 << 10;

impl Builder {
    /// Appends the members of a JSON object, and says whether `json` was one.
    ///
    /// Integers become int64, since ubus prints every integer as signed. A list at the top that
    /// would overfill the message loses its tail, and the member `truncated` says so.
    pub fn json(&mut self, json: &str) -> bool {
        let mut truncated = false;
        let top = Transcoder { out: self, name: "", depth: 0, truncated: &mut truncated };
        let valid = json.starts_with('{')
            && top.deserialize(&mut serde_json::Deserializer::from_str(json)).is_ok();
        if truncated {
            self.scalar(Type::Bool, "truncated", &[1]);
        }
        valid
    }
}

/// Writes one value. serde_json limits the depth.
struct Transcoder<'a> {
    out: &'a mut Builder,
    name: &'a str,
    depth: u8,
    truncated: &'a mut bool,
}

impl Transcoder<'_> {
    fn member<'a>(&'a mut self, name: &'a str) -> Transcoder<'a> {
        Transcoder { out: self.out, name, depth: self.depth + 1, truncated: self.truncated }
    }

    fn scalar<E>(self, kind: Type, payload: &[u8]) -> Result<(), E> {
        self.out.scalar(kind, self.name, payload);
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Transcoder<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Transcoder<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        self.scalar(Type::Null, &[])
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<(), E> {
        self.scalar(Type::Bool, &[value.into()])
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<(), E> {
        self.scalar(Type::Int64, &value.to_be_bytes())
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<(), E> {
        self.visit_i64(value.try_into().unwrap_or(i64::MAX))
    }

    fn visit_f64<E: Error>(self, value: f64) -> Result<(), E> {
        self.scalar(Type::Double, &value.to_be_bytes())
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<(), E> {
        self.out.string(self.name, value);
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        let start = self.out.open_value(Type::Array, self.name);
        let mut kept = self.out.0.len();
        let mut full = false;
        while items.next_element_seed(self.member(""))?.is_some() {
            let end = self.out.0.len();
            full |= self.depth == 1 && end > NEARLY_FULL && end - start > LONG_LIST;
            if full {
                self.out.0.truncate(kept);
            } else {
                kept = end;
            }
        }
        *self.truncated |= full;
        self.out.close(start);
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<(), A::Error> {
        let start = (self.depth > 0).then(|| self.out.open_value(Type::Table, self.name));
        while let Some(name) = members.next_key::<String>()? {
            members.next_value_seed(self.member(&name))?;
        }
        if let Some(start) = start {
            self.out.close(start);
        }
        Ok(())
    }
}
