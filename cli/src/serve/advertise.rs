//! The addresses that a node gives to others. Finding them takes no DNS and sends no packet.

use std::ffi::c_int;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// `host:port` for a port that is bound at `bound`.
pub fn address(host: Option<&str>, bound: SocketAddr) -> String {
    match host {
        Some(host) => format!("{host}:{}", bound.port()),
        None if bound.ip().is_unspecified() => SocketAddr::new(own_ip(bound.is_ipv6()), bound.port()).to_string(),
        None => bound.to_string(),
    }
}

/// The first address that another machine could use, of the port's own family if there is one. A port on `::` takes
/// IPv4 as well.
fn own_ip(takes_ipv6: bool) -> IpAddr {
    let usable = interface_ips().into_iter().filter(|ip| match ip {
        IpAddr::V4(ip) => !ip.is_loopback() && !ip.is_link_local(),
        IpAddr::V6(ip) => takes_ipv6 && !ip.is_loopback() && !ip.is_unicast_link_local(),
    });
    let loopback = if takes_ipv6 { Ipv6Addr::LOCALHOST.into() } else { Ipv4Addr::LOCALHOST.into() };
    usable.min_by_key(|ip| ip.is_ipv6() != takes_ipv6).unwrap_or(loopback)
}

/// Of the interfaces that are up and have a link, in the system's order.
fn interface_ips() -> Vec<IpAddr> {
    const WORKING: c_int = libc::IFF_UP | libc::IFF_RUNNING;
    let mut list = std::ptr::null_mut();
    // SAFETY: `list` is a valid place to write to.
    if unsafe { libc::getifaddrs(&mut list) } != 0 {
        return Vec::new();
    }
    // SAFETY: every pointer in the list is null or valid until the list is freed.
    let entries = std::iter::successors(unsafe { list.as_ref() }, |entry| unsafe { entry.ifa_next.as_ref() });
    let ips = entries.filter(|entry| entry.ifa_flags as c_int & WORKING == WORKING).filter_map(ip_of).collect();
    // SAFETY: the list came from `getifaddrs`, and nothing refers to it any more.
    unsafe { libc::freeifaddrs(list) };
    ips
}

fn ip_of(entry: &libc::ifaddrs) -> Option<IpAddr> {
    let address = entry.ifa_addr;
    // SAFETY: the address is null or valid, and its family says which type it has.
    unsafe {
        match c_int::from(address.as_ref()?.sa_family) {
            libc::AF_INET => {
                Some(address.cast::<libc::sockaddr_in>().read_unaligned().sin_addr.s_addr.to_ne_bytes().into())
            }
            libc::AF_INET6 => Some(address.cast::<libc::sockaddr_in6>().read_unaligned().sin6_addr.s6_addr.into()),
            _ => None,
        }
    }
}
