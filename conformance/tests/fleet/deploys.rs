//! A rolling deploy, as `docs/deployment.md` describes it, under the default rate limit.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use ash_conformance::harness::{Api, wait_until};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::nginx::{Config, PREFIX, TRUST_NGINX};
use crate::rig::{
    Clients, Fleet, Instance, Language, Ledger, Record, Store, Traffic, Write, tcp_balancer,
};

const FLAGS: &[&str] = &["--books", "--answers"];
/// The harness turns the rate limit off. An empty value leaves the default.
const DEFAULT_RATE_LIMIT: (&str, &str) = ("ASH_RATE_LIMIT_MAX", "");
const DEFAULT_SETTLE_WITHIN: Duration = Duration::from_secs(15);

fn behind_nginx(framework: &str) {
    let store = Store::redis();
    let flags = [FLAGS, &PREFIX].concat();
    let env = [&TRUST_NGINX[..], &[DEFAULT_RATE_LIMIT]].concat();
    let instances =
        [(); 2].map(|()| Instance::start_with_env(framework, &store.url(), &flags, &env));
    let nginx = Config::of_the_page().start_before(instances.each_ref().map(|it| it.server.api.0));
    let clients = Clients::new(DEFAULT_SETTLE_WITHIN).under(PREFIX[1]);
    // After a failed connection, nginx leaves an instance out until its `fail_timeout` has passed.
    let wait_until_back = |instance: &Instance| {
        let runs = instance.runs().len();
        wait_until("nginx uses the new instance", || instance.runs().len() > runs + 1);
    };
    let ledger = roll(Fleet { instances: instances.into() }, nginx.api, clients, wait_until_back);
    println!("{framework} behind nginx: {ledger}");
}

fn behind_a_tcp_balancer(framework: &str) {
    let store = Store::redis();
    let start =
        |()| Instance::start_with_env(framework, &store.url(), FLAGS, &[DEFAULT_RATE_LIMIT]);
    let fleet = Fleet { instances: [(); 2].map(start).into() };
    let balancer = tcp_balancer(fleet.apis());
    let ledger = roll(fleet, Api(balancer.address), Clients::new(DEFAULT_SETTLE_WITHIN), |_| ());
    println!("{framework} behind a TCP balancer: {ledger}");
}

/// Replaces both instances, while today's clients and released ones make five calls a second each.
fn roll(
    mut fleet: Fleet,
    balancer: Api,
    mut maker: Clients,
    wait_until_back: impl Fn(&Instance),
) -> Ledger {
    let mut clients = Vec::new();
    for language in Language::ALL {
        clients.push(maker.make(language, balancer, true));
        clients.push(maker.make_released(language, balancer));
    }
    // With one call at a time for each client, a busy machine gets fewer calls and no backlog.
    let traffic = Traffic::every(Duration::from_millis(200), &clients, 1);
    let let_calls_pass = || {
        let now = Instant::now();
        traffic.wait_for_each(&clients, 2, |record| record.span.start > now);
    };
    // The first calls are slow, since the clients' processes are still warming up.
    traffic.wait_for_each(&clients, 10, Record::is_answered);

    // The balancer chooses the instances, so it takes many slow calls to be sure of the first.
    let (runtime, mut slow_calls) = (Runtime::new().unwrap(), JoinSet::new());
    for (number, client) in clients.iter().cycle().take(16).cloned().enumerate() {
        let (report, has_begun) = mpsc::channel();
        let call = async move {
            report.send(()).unwrap();
            client.call(Write::slow(number)).await
        };
        slow_calls.spawn_on(call, runtime.handle());
        has_begun.recv().unwrap();
    }
    // Once later calls have ended, the slow ones have reached their handlers.
    let_calls_pass();

    let has_ended_a_slow_call = |it: &Instance| it.runs().into_iter().any(Write::is_slow);
    assert!(!has_ended_a_slow_call(&fleet.instances[0]), "the deploy began too late");
    for instance in &mut fleet.instances {
        let process = &mut instance.server.process;
        process.signal("TERM");
        wait_until("the instance has stopped", || process.exit_status().is_some());
        assert!(process.exit_status().unwrap().success());
        instance.restart("TERM");
        wait_until_back(instance);
        let_calls_pass();
    }
    assert!(has_ended_a_slow_call(&fleet.instances[0]), "no slow call was under way");

    let mut records = traffic.finish();
    records.extend(runtime.block_on(slow_calls.join_all()));
    // A server that shuts down waits for the connections that clients keep open.
    drop((maker, clients));
    let ledger = Ledger::audit(records, fleet.finish());
    let failure = ledger.records.iter().find(|record| !record.is_answered());
    assert!(failure.is_none(), "{ledger}, such as {failure:?}");
    ledger
}

/// The four scenarios mostly wait for their slow handlers, so they run side by side.
#[test]
#[ignore = "needs Node.js, nginx, redis-server and .ci/released"]
fn no_call_fails_while_a_slow_handler_holds_an_instance_up() {
    let balancers: [(_, fn(&str)); 2] = [("nginx", behind_nginx), ("TCP", behind_a_tcp_balancer)];
    std::thread::scope(|scope| {
        for framework in ["axum", "actix"] {
            for (balancer, scenario) in balancers {
                let thread = std::thread::Builder::new().name(format!("{framework}, {balancer}"));
                thread.spawn_scoped(scope, move || scenario(framework)).unwrap();
            }
        }
    });
}
