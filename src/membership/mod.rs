//! IGMP and MLD: source filters, router mode and host mode, without I/O.
