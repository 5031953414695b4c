//! A seeded model: each real client and the real server, across a network that loses, delays and
//! duplicates, while the server restarts and the client's machine sleeps and has its clock set.
//!
//! `invariants.rs` says what must hold. `ASH_MODEL_SEEDS=17..18` plays other seeds than the usual.

mod invariants;
mod javascript;
mod ledger;
mod network;
mod rust;
mod server;
mod sockets;
mod time;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use ledger::Ledger;
use network::{Weather, World};
use server::{PATHS, SMALL_BODY_LIMIT};
use time::Time;

const ROUNDS: u32 = 12;

/// What stays the same throughout a seed.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Setup {
    seed: u64,
    #[serde(skip)]
    weather: Weather,
    retries: Retries,
    /// The transport under ASH sends a request again after an error or a 5xx.
    transport_retries: bool,
    /// Some requests reach an instance with other options, as during a rolling deployment.
    has_mixed_instances: bool,
}

/// Who repeats a call that brings no answer. Unless nobody does, unsettled calls are continued.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
enum Retries {
    Nobody,
    /// It tries three times, within the minute for which the client remembers a call. It stops at a
    /// 401 or at "did not run", so that each of those is checked against the runs.
    Application,
    /// The manual's layers for reqwest-middleware. In JavaScript, this is the same as `Application`.
    Layers,
}

impl Setup {
    fn of(seed: u64) -> Self {
        let weather = if seed.is_multiple_of(5) { Weather::Lossy } else { Weather::Stormy };
        Self {
            seed,
            weather,
            retries: [Retries::Nobody, Retries::Application, Retries::Layers][seed as usize % 3],
            transport_retries: seed % 2 == 1,
            has_mixed_instances: weather == Weather::Stormy && seed % 7 < 3,
        }
    }
}

/// One seed's surroundings.
pub struct Game {
    setup: Setup,
    time: Arc<Time>,
    world: Arc<Mutex<World>>,
}

/// A write, whose body is its number.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Call {
    number: u32,
    path: &'static str,
    user: u32,
    content_type: &'static str,
    /// Spaces in front of the number make the body this long.
    width: usize,
    idempotent: bool,
    /// The milliseconds by which the client's wall clock steps before the application tries again.
    clock_step: i64,
}

impl Call {
    fn pick(world: &mut World, number: u32, user: u32) -> Self {
        let is_stormy = world.setup.weather == Weather::Stormy;
        Self {
            number,
            path: world.one_of(&PATHS),
            user,
            content_type: if world.chance(15) {
                "application/octet-stream"
            } else {
                "application/json"
            },
            width: if world.chance(10) { SMALL_BODY_LIMIT + 1 } else { 0 },
            idempotent: world.chance(20),
            clock_step: if is_stormy && world.chance(20) {
                world.pick(-200_000..200_000)
            } else {
                0
            },
        }
    }
}

/// How a call's last try ended.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Ending {
    /// Absent if there was no response, or if its body broke off.
    status: Option<u16>,
    /// The body of the handler's response, or the address in its redirect.
    answer: Option<String>,
    replayed: bool,
    round_trips: Option<u32>,
    may_have_run: bool,
    /// How often the application or its layers called ASH.
    tries: u32,
}

trait Player {
    /// Starts with a new client.
    fn begin(&mut self, game: &Game);

    /// Makes the calls at once.
    async fn call(&mut self, game: &Game, calls: &[Call]) -> Vec<Ending>;
}

#[derive(Default)]
struct Tally {
    /// How many calls ended in each way.
    endings: BTreeMap<String, u32>,
    /// For each invariant, the calls that broke it.
    failures: BTreeMap<&'static str, Vec<String>>,
}

/// Plays one seed, and checks each call against what really happened to it.
async fn play(player: &mut impl Player, setup: Setup, tally: &mut Tally) {
    let (time, ledger) = (Arc::new(Time::new()), Ledger::default());
    let world = Arc::new(Mutex::new(World::new(setup, &time, &ledger)));
    let game = Game { setup, time, world };
    player.begin(&game);

    let (mut ended, mut user) = (Vec::new(), 0);
    for _ in 0..ROUNDS {
        let mut world = game.world.lock().await;
        world.go_on().await;
        // A change of user can leave a doubt: a page's refusal is kept only for the book's own user.
        user += u32::from(setup.weather == Weather::Stormy && world.chance(10));
        let numbers = (ended.len() as u32..).take(world.pick(1..4) as usize);
        let calls: Vec<_> = numbers.map(|number| Call::pick(&mut world, number, user)).collect();
        drop(world);
        let endings = player.call(&game, &calls).await;
        ended.extend(calls.into_iter().zip(endings));
    }
    game.world.lock().await.deliver_all_strays().await;

    for (call, ending) in ended {
        ledger.with(call.number, |truth| {
            if let Some(invariant) = invariants::broken_by(setup, &call, &ending, truth) {
                let (runs, story) = (truth.runs, truth.story.join("; "));
                let failure = format!("{setup:?} {call:?} ran {runs} times: {ending:?}: {story}");
                tally.failures.entry(invariant).or_default().push(failure);
            }
            let kind = if call.idempotent { "idempotent, " } else { "" };
            let way = format!("{kind}{}, ran {}", describe(&ending), truth.runs);
            *tally.endings.entry(way).or_default() += 1;
        });
    }
}

fn describe(ending: &Ending) -> String {
    match (&ending.answer, ending.status) {
        (Some(_), Some(status @ 300..400)) => status.to_string(),
        (Some(_), _) if ending.replayed => "replayed".into(),
        (Some(_), _) => format!("answered in {}", ending.round_trips.unwrap().min(4)),
        _ if !ending.may_have_run => "did not run".into(),
        (None, Some(status)) => status.to_string(),
        (None, None) => "lost".into(),
    }
}

fn chosen_seeds() -> Option<Range<u64>> {
    let seeds = std::env::var("ASH_MODEL_SEEDS").ok()?;
    let (start, end) = seeds.split_once("..").expect("ASH_MODEL_SEEDS is a range, such as 0..5000");
    Some(start.parse().unwrap()..end.parse().unwrap())
}

/// A model that never reaches the hard cases would pass whatever the client did. So some call must
/// end in each of the `expected` ways.
async fn check(mut player: impl Player, seeds: u64, setup: fn(u64) -> Setup, expected: &[&str]) {
    let mut tally = Tally::default();
    for seed in chosen_seeds().unwrap_or(0..seeds) {
        play(&mut player, setup(seed), &mut tally).await;
    }
    let Tally { endings, failures } = tally;
    println!("{} calls: {endings:#?}", endings.values().sum::<u32>());
    for (invariant, calls) in &failures {
        calls.iter().for_each(|call| println!("{invariant}: {call}"));
    }
    let counts: Vec<_> =
        failures.iter().map(|(invariant, calls)| (invariant, calls.len())).collect();
    assert!(counts.is_empty(), "calls broke these invariants: {counts:?}");
    for way in expected.iter().filter(|_| chosen_seeds().is_none()) {
        assert!(endings.contains_key(*way), "no call ended as: {way}");
    }
}

const HARD_CASES: [&str; 15] = [
    "answered in 1, ran 1",
    "answered in 3, ran 1",
    "replayed, ran 1",
    "did not run, ran 0",
    "303, ran 1",
    "401, ran 0",
    "401, ran 1",
    "429, ran 1",
    "450, ran 0",
    "450, ran 1",
    "452, ran 1",
    "504, ran 1",
    "lost, ran 1",
    "idempotent, answered in 4, ran 2",
    "idempotent, did not run, ran 0",
];

#[tokio::test(start_paused = true)]
async fn no_call_of_the_rust_client_runs_twice() {
    check(rust::Player::default(), 210, Setup::of, &HARD_CASES).await;
}

#[tokio::test]
async fn no_call_runs_twice_where_reqwest_is_told_to_retry() {
    let setup =
        |seed| Setup { weather: Weather::Stormy, transport_retries: true, ..Setup::of(seed) };
    let expected = ["answered in 1, ran 1", "did not run, ran 0", "lost, ran 1"];
    check(sockets::Player::default(), 30, setup, &expected).await;
}

#[tokio::test(start_paused = true)]
#[ignore = "needs Node"]
async fn no_call_of_the_javascript_module_runs_twice() {
    check(javascript::Player::start(), 90, Setup::of, &HARD_CASES).await;
}
