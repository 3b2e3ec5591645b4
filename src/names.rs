//! Enums whose values have public names, such as the states that status shows.

/// Declares such an enum. It is written and serialised as its name, and its default is the first
/// value. Scripts rely on the names, so they never change.
macro_rules! named {
    ($(#[$meta:meta])* $visibility:vis enum $type:ident {
        $($(#[$value_meta:meta])* $value:ident = $name:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $visibility enum $type {
            $($(#[$value_meta])* #[doc = concat!("Named `", $name, "`.")] $value,)*
        }

        impl $type {
            $visibility const ALL: &[$type] = &[$($type::$value,)*];

            $visibility fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }
        }

        impl Default for $type {
            fn default() -> $type {
                $type::ALL[0]
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.name())
            }
        }

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.name())
            }
        }
    };
}

pub(crate) use named;
