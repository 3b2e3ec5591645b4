//! ubus messages and the blobmsg values inside them. Everything is big-endian on every machine.
//!
//! A message is an 8-byte header and a tree of attributes. An attribute is a word (a flag for
//! "named", 7 bits of type, 24 bits of length) and a payload padded to 4 bytes. Reading is lazy and
//! never recurses, so no depth of nesting costs anything.

mod json;
#[cfg(test)]
pub(crate) mod tests;

/// The header and the word that holds the message's length.
pub(crate) const HEADER_LEN: usize = 12;
/// ubusd hangs up on a client that sends more.
pub(crate) const MAX_LEN: usize = 1 << 20;
/// ubusd's own object, which passes events on.
pub const EVENT_OBJECT: u32 = 1;

const NAMED: u8 = 0x80;

/// Message types.
pub mod kind {
    pub const HELLO: u8 = 0;
    pub const STATUS: u8 = 1;
    pub const DATA: u8 = 2;
    pub const LOOKUP: u8 = 4;
    pub const INVOKE: u8 = 5;
    pub const ADD_OBJECT: u8 = 6;
    pub const SUBSCRIBE: u8 = 8;
    pub const UNSUBSCRIBE: u8 = 9;
}

/// The codes in a `STATUS` message.
pub mod status {
    pub const OK: u32 = 0;
    pub const INVALID_ARGUMENT: u32 = 2;
    pub const METHOD_NOT_FOUND: u32 = 3;
    pub const NOT_FOUND: u32 = 4;
    pub const TIMEOUT: u32 = 7;
    pub const UNKNOWN_ERROR: u32 = 9;
}

/// The attributes at the top of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Status = 1,
    Path = 2,
    Object = 3,
    Method = 4,
    Signature = 6,
    Data = 7,
    Target = 8,
    NoReply = 10,
}

/// The types of blobmsg values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Type {
    Null = 0,
    Array = 1,
    Table = 2,
    String = 3,
    Int64 = 4,
    Int32 = 5,
    Int16 = 6,
    Bool = 7,
    Double = 8,
}

/// The length of the message that starts with `header`, if it is one that ubusd would pass.
pub fn message_len(header: &[u8; HEADER_LEN]) -> Option<usize> {
    let [version, .., a, b, c] = *header;
    let len = u32::from_be_bytes([0, a, b, c]) as usize;
    (version == 0 && (4..=MAX_LEN).contains(&len)).then_some(len + 8)
}

/// One received ubus message, whose fields are read on demand.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub kind: u8,
    /// A reply repeats the `sequence` and `peer` of its request.
    pub sequence: u16,
    pub peer: u32,
    fields: &'a [u8],
}

impl<'a> Message<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Message<'a>> {
        let header = bytes.first_chunk::<HEADER_LEN>()?;
        let [_, kind, s0, s1, p0, p1, p2, p3, ..] = *header;
        Some(Message {
            kind,
            sequence: u16::from_be_bytes([s0, s1]),
            peer: u32::from_be_bytes([p0, p1, p2, p3]),
            fields: bytes.get(HEADER_LEN..message_len(header)?)?,
        })
    }

    pub fn number(&self, field: Field) -> Option<u32> {
        Some(u32::from_be_bytes(self.field(field)?.try_into().ok()?))
    }

    pub fn text(&self, field: Field) -> Option<&'a str> {
        text(self.field(field)?)
    }

    pub fn flag(&self, field: Field) -> bool {
        self.field(field) == Some(&[1])
    }

    /// Empty if the field is absent.
    pub fn table(&self, field: Field) -> Value<'a> {
        Value { kind: Type::Table as u8, payload: self.field(field).unwrap_or_default() }
    }

    fn field(&self, field: Field) -> Option<&'a [u8]> {
        attributes(self.fields).find(|&(id, _)| id == field as u8).map(|(_, payload)| payload)
    }
}

/// A blobmsg value. Each accessor answers only for its own type.
#[derive(Clone, Copy, Debug)]
pub struct Value<'a> {
    kind: u8,
    payload: &'a [u8],
}

impl<'a> Value<'a> {
    /// The members of a table or an array, up to the first that is damaged. An array's have empty
    /// names.
    pub fn members(self) -> impl Iterator<Item = (&'a str, Value<'a>)> {
        let payload = self.of(Type::Table).or(self.of(Type::Array)).unwrap_or_default();
        attributes(payload).map_while(|(id, payload)| {
            let name_len = usize::from(u16::from_be_bytes(*payload.first_chunk()?));
            let name = text(payload.get(2..name_len + 3)?)?;
            let payload = payload.get((name_len + 3).next_multiple_of(4)..)?;
            Some((name, Value { kind: id.checked_sub(NAMED)?, payload }))
        })
    }

    pub fn get(self, name: &str) -> Option<Value<'a>> {
        self.members().find(|member| member.0 == name).map(|member| member.1)
    }

    pub fn text(self) -> Option<&'a str> {
        text(self.of(Type::String)?)
    }

    /// Of any width: clients choose the narrowest that fits.
    pub fn integer(self) -> Option<i64> {
        let wide = || Some(i64::from_be_bytes(self.of(Type::Int64)?.try_into().ok()?));
        let usual = || Some(i32::from_be_bytes(self.of(Type::Int32)?.try_into().ok()?).into());
        let short = || Some(i16::from_be_bytes(self.of(Type::Int16)?.try_into().ok()?).into());
        wide().or_else(usual).or_else(short)
    }

    pub fn is_true(self) -> bool {
        self.of(Type::Bool).is_some_and(|byte| byte != [0])
    }

    pub fn is_null(self) -> bool {
        self.of(Type::Null).is_some()
    }

    fn of(self, kind: Type) -> Option<&'a [u8]> {
        (self.kind == kind as u8).then_some(self.payload)
    }
}

/// The first byte and the payload of each attribute, up to the first that overruns.
fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let [id, a, b, c] = *bytes.first_chunk()?;
        let len = u32::from_be_bytes([0, a, b, c]) as usize;
        let payload = bytes.get(4..len)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((id, payload))
    })
}

fn text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes.strip_suffix(&[0])?).ok()
}

/// Writes one message: fields at the top, blobmsg values inside [`Builder::nest`].
pub struct Builder(Vec<u8>);

impl Builder {
    pub fn new(kind: u8, sequence: u16, peer: u32) -> Builder {
        Builder([&[0, kind][..], &sequence.to_be_bytes(), &peer.to_be_bytes(), &[0; 4]].concat())
    }

    /// The start of a call of `method`, which still lacks its [`Field::Data`].
    pub fn invoke(sequence: u16, object: u32, method: &str) -> Builder {
        let mut message = Builder::new(kind::INVOKE, sequence, object);
        message.number(Field::Object, object).text(Field::Method, method);
        message
    }

    pub fn number(&mut self, field: Field, number: u32) -> &mut Builder {
        self.nest(field, |out| out.0.extend_from_slice(&number.to_be_bytes()))
    }

    pub fn text(&mut self, field: Field, text: &str) -> &mut Builder {
        self.nest(field, |out| out.terminated(text))
    }

    pub fn nest(&mut self, field: Field, fill: impl FnOnce(&mut Builder)) -> &mut Builder {
        let start = self.open(field as u8);
        fill(self);
        self.close(start)
    }

    pub fn string(&mut self, name: &str, text: &str) -> &mut Builder {
        self.value(Type::String, name, |out| out.terminated(text))
    }

    pub fn int32(&mut self, name: &str, number: u32) -> &mut Builder {
        self.scalar(Type::Int32, name, &number.to_be_bytes())
    }

    pub fn table(&mut self, name: &str, fill: impl FnOnce(&mut Builder)) -> &mut Builder {
        self.value(Type::Table, name, fill)
    }

    /// `None` if ubusd would not take a message so long.
    pub fn finish(mut self) -> Option<Vec<u8>> {
        self.close(8);
        (self.0.len() <= MAX_LEN).then_some(self.0)
    }

    fn scalar(&mut self, kind: Type, name: &str, payload: &[u8]) -> &mut Builder {
        self.value(kind, name, |out| out.0.extend_from_slice(payload))
    }

    fn value(&mut self, kind: Type, name: &str, fill: impl FnOnce(&mut Builder)) -> &mut Builder {
        let start = self.open_value(kind, name);
        fill(self);
        self.close(start)
    }

    fn open_value(&mut self, kind: Type, name: &str) -> usize {
        let start = self.open(NAMED | kind as u8);
        self.0.extend_from_slice(&(name.len() as u16).to_be_bytes());
        self.terminated(name);
        self.pad();
        start
    }

    fn open(&mut self, id: u8) -> usize {
        self.0.extend_from_slice(&[id, 0, 0, 0]);
        self.0.len() - 4
    }

    fn close(&mut self, start: usize) -> &mut Builder {
        let len = (self.0.len() - start) as u32;
        self.0[start + 1..start + 4].copy_from_slice(&len.to_be_bytes()[1..]);
        self.pad();
        self
    }

    fn terminated(&mut self, text: &str) {
        self.0.extend_from_slice(text.as_bytes());
        self.0.push(0);
    }

    fn pad(&mut self) {
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }
}
