//! The `http` downstream.

mod access;
mod limits;
mod playing;
mod reloads;

use crate::support::http::*;
use crate::support::*;

/// A home whose router has a LAN and a server, and a phone there.
struct Scene {
    home: Home,
    phone: Node,
    relay: Daemon,
    gateway: Daemon,
}

impl Scene {
    fn new() -> Scene {
        Scene::with(settings())
    }

    fn with(settings: Settings) -> Scene {
        let home = Home::new();
        let phone = home.host("phone");
        let (relay, gateway) = home.start(settings);
        Scene { home, phone, relay, gateway }
    }

    fn get(&self, path: &str) -> Answer {
        get(&self.phone, WEB_V4, path)
    }

    fn ask(&self, request: &str) -> Answer {
        Answer::read(send(&self.phone, WEB_V4, request))
    }

    #[track_caller]
    fn wait_for_clients(&self, count: usize) {
        self.gateway.wait_for("/downstreams/1/http/clients", count);
    }
}

fn settings() -> Settings {
    with_http(gateway_settings())
}
