//! Counting CPU by task, so that other work on the machine stays out of the figures.

use std::fs;
use std::time::Duration;

use amtd::lab::cpu_time;
use nix::time::{ClockId, clock_gettime};

const ROUNDS: usize = 9;

/// One way of getting packets across.
pub trait Contestant {
    fn name(&self) -> String;
    /// The processes that work for it, besides the calling thread.
    fn processes(&self) -> Vec<u32>;
    /// Runs for about a second.
    fn round(&mut self) -> Round;
}

#[derive(Default)]
pub struct Round {
    /// The calling thread's, which on a veth includes the kernel's work on what it sends.
    cpu: Duration,
    pub sent: usize,
    pub delivered: usize,
}

impl Round {
    /// Counts the CPU of `work`. What lies between, such as pacing, is left out.
    pub fn charge<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let clock = || Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap());
        let start = clock();
        let result = work();
        self.cpu += clock() - start;
        result
    }
}

/// Runs the contestants in turn, again and again, and prints each one's cost beside the first's.
/// A ratio is taken within a round, so that a slow spell of the machine cancels out.
pub fn compare(title: &str, contestants: &mut [&mut dyn Contestant]) {
    let mut costs = vec![Vec::new(); contestants.len()];
    let mut lost = vec![0; contestants.len()];
    let softirq = softirq_threads();
    for _ in 0..ROUNDS {
        for (index, contestant) in contestants.iter_mut().enumerate() {
            let processes = [contestant.processes(), softirq.clone()].concat();
            let others = || processes.iter().map(|&id| cpu_time(id)).sum::<Duration>();
            let before = others();
            let round = contestant.round();
            assert!(round.delivered > 0, "{} delivers nothing", contestant.name());
            let cpu = round.cpu + (others() - before);
            costs[index].push(cpu.as_nanos() as f64 / round.delivered as f64);
            lost[index] += round.sent.saturating_sub(round.delivered);
        }
    }
    println!(
        "\n| {title} | ns per packet | Ratio | Quartiles | Lost |\n| --- | --: | --: | --- | --: |"
    );
    for ((contestant, own), lost) in contestants.iter().zip(&costs).zip(lost) {
        let [low, ratio, high] = quartiles(own.iter().zip(&costs[0]).map(|(own, base)| own / base));
        let [_, cost, _] = quartiles(own.iter().copied());
        let name = contestant.name();
        println!("| {name} | {cost:.0} | {ratio:.2} | {low:.2} to {high:.2} | {lost} |");
    }
}

pub fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[(values.len() - 1) * quarter / 4])
}

/// The kernel thread of our core that takes over receiving when there is too much of it.
fn softirq_threads() -> Vec<u32> {
    let name = format!("ksoftirqd/{}\n", nix::sched::sched_getcpu().unwrap());
    let ids = fs::read_dir("/proc").unwrap().flatten();
    ids.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter(|id| fs::read_to_string(format!("/proc/{id}/comm")).is_ok_and(|comm| comm == name))
        .collect()
}
