//! Timing, and printing a figure beside its target.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use fastrand::Rng;

pub const ROUND: Duration = Duration::from_secs(1);
pub const ROUNDS: usize = 7;

/// One contender's way of producing a figure.
pub type Trial<'a> = &'a mut dyn FnMut() -> Result<f64>;

/// Each trial's median. They take turns, so that a slow spell of the machine hits them alike.
pub fn medians<const N: usize>(rounds: usize, mut trials: [Trial<'_>; N]) -> Result<[f64; N]> {
    let mut figures = [const { Vec::new() }; N];
    for _ in 0..rounds {
        for (trial, figures) in trials.iter_mut().zip(&mut figures) {
            figures.push(trial()?);
        }
    }
    Ok(figures.map(median))
}

pub fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// The cores that this process keeps busy while its caller sleeps for a tenth of a second.
pub fn busy_cores() -> Result<f64> {
    let ticks = || -> Result<f64> {
        let status = std::fs::read_to_string("/proc/self/stat")?;
        let fields = status.rsplit(')').next().unwrap_or_default().split_whitespace();
        fields.skip(11).take(2).map(|ticks| Ok(ticks.parse::<f64>()?)).sum()
    };
    let before = ticks()?;
    std::thread::sleep(Duration::from_millis(100));
    // A tick is a hundredth of a second.
    Ok((ticks()? - before) / 10.0)
}

pub fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().map(|()| started.elapsed().as_secs_f64())
}

/// Calls a second of `operation` on this thread.
pub fn rate(mut operation: impl FnMut(&mut Rng) -> Result<()>) -> Result<f64> {
    const BETWEEN_LOOKS: u32 = 16;
    let (started, mut random, mut count) = (Instant::now(), Rng::new(), 0);
    while started.elapsed() < ROUND {
        (0..BETWEEN_LOOKS).try_for_each(|_| operation(&mut random))?;
        count += BETWEEN_LOOKS;
    }
    Ok(f64::from(count) / started.elapsed().as_secs_f64())
}

/// Calls a second of `operation` over several threads.
pub fn rate_of_threads(threads: usize, operation: impl Fn(&mut Rng) -> Result<()> + Sync) -> Result<f64> {
    let started = Instant::now();
    let client = || {
        let (mut random, mut count) = (Rng::new(), 0.0);
        while started.elapsed() < ROUND {
            count += operation(&mut random).map(|()| 1.0)?;
        }
        Ok(count)
    };
    let count: Result<f64> = std::thread::scope(|scope| {
        let clients: Vec<_> = (0..threads).map(|_| scope.spawn(client)).collect();
        clients.into_iter().map(|client| client.join().map_err(|_| anyhow!("a client panicked"))?).sum()
    });
    Ok(count? / started.elapsed().as_secs_f64())
}

/// Calls a second of `operation` over several tasks.
pub fn rate_of_tasks<F: Future<Output = Result<()>> + Send>(
    runtime: &tokio::runtime::Runtime,
    tasks: usize,
    operation: impl Fn(&mut Rng) -> F + Clone + Send + 'static,
) -> Result<f64> {
    let started = Instant::now();
    let spawn = |_| {
        let operation = operation.clone();
        runtime.spawn(async move {
            let (mut random, mut count) = (Rng::new(), 0.0);
            while started.elapsed() < ROUND {
                count += operation(&mut random).await.map(|()| 1.0)?;
            }
            Ok(count)
        })
    };
    let clients: Vec<_> = (0..tasks).map(spawn).collect();
    let count: Result<f64> = clients.into_iter().map(|client| runtime.block_on(client)?).sum();
    Ok(count? / started.elapsed().as_secs_f64())
}

pub fn figure(what: &str, value: f64, unit: &str) {
    println!("  {what:<56} {value:>12.*} {unit}", if value < 1000.0 { 2 } else { 0 });
}

pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

pub fn ratio(what: &str, value: f64, target: Target) {
    let (is_met, target) = match target {
        Target::AtLeast(least) => (value >= least, format!("at least {least}")),
        Target::AtMost(most) => (value <= most, format!("at most {most}")),
    };
    figure(what, value, &format!("x   target: {target}, {}", if is_met { "met" } else { "MISSED" }));
}
