//! Format 1, which the first release stored: read here, and never written.
//!
//! [`structures`] is frozen, and uses no type from elsewhere, so no change to the rest of the crate
//! can change what these bytes mean. [`upgrade`] turns its structures into today's.

mod structures;
pub(crate) mod upgrade;

/// A snapshot for programs of the first release to find on NATS, once those there are of format 2.
/// They cannot tell a newer snapshot from a damaged one, but they do quote the names of two spaces
/// that collide.
pub fn upgrade_notice() -> Vec<u8> {
    const NOTICE: &str = "the snapshots of this group now have format 2: upgrade this program";
    // No streams, commits, events or image, and every clock at zero.
    let space = |order: u8| (NOTICE, order, [0u8; 20]);
    // The group's id, and no name, primary, members, shapes or position.
    crate::format::checksum::seal(crate::format::to_bytes(&(1u8, [0u8; 7], &[space(0), space(1)][..])))
}
